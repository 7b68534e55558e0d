"""A result in words and as plain data."""

import dataclasses
import math
import textwrap
from typing import Any

import numpy as np

from .analysis import Analysis

RESULT_FORMAT_VERSION = 1


def relative_half_width(probability: float, lower: float, upper: float) -> float:
    return max(upper - probability, probability - lower) / probability if probability > 0 else math.inf


def status(run: Analysis) -> str:
    outcome, answer = run.outcome, run.outcome.answer
    count, upper, tolerance = outcome.evaluations.size, answer.interval.upper, float(outcome.tolerance)
    width, unanswered = relative_half_width(answer.probability, *answer.interval), outcome.unanswered.sum()
    check = answer.verification
    if unanswered and run.has_surrogate and not run.fitted.surrogate.models_crashes and upper == 1:
        return (
            f"The limit state gave no number at {unanswered} points, which this compiled run was not set up "
            'for. Use estimate, or give the problem failed_evaluations="failure" or "safe".'
        )
    if check is not None and not check.agrees:
        return (
            f"Not converged: the verification ({check.probability:.3g}) disagrees with the estimate, so the "
            "surrogate has missed something. Trust the verification's interval, and run again with a larger "
            "budget and a smaller tolerance."
        )
    if not answer.saw_failure:
        return (
            f"No failure was seen in {count} evaluations, so there is only an upper bound, {upper:.2g}. "
            "Check the threshold and which side of it fails, or raise the budget."
        )
    note = f" {unanswered} of the evaluations gave no answer." if unanswered else ""
    if answer.converged:
        return f"Converged: the interval is within {100 * tolerance:g}% of the estimate.{note}"
    if not outcome.stops:
        return (
            f"Spent all {count} evaluations: this method has no stopping rule, and its interval is only a guide.{note}"
        )
    if unanswered and outcome.problem.failed_evaluations == "unknown" and (answer.finished or width > tolerance):
        return (
            f"Not converged:{note} The interval spans the case where all of their region fails and the case where "
            'none does. Mend the solver there, or set failed_evaluations to "failure" or "safe"'
            + ("." if answer.finished else ", or raise the budget.")
        )
    if tolerance == 0:
        return (
            f"Spent the whole budget, as tolerance=0 asks. The interval is within {100 * width:.2g}% of the "
            f"estimate.{note}"
        )
    if width <= tolerance:
        return (
            "Not converged: the interval is narrow, but the search for other failure regions is unfinished. "
            f"Raise the budget.{note}"
        )
    reached = f"is within {100 * width:.2g}% of the estimate" if width < 0.99 else "is wider than the estimate"
    advice = "Raise the tolerance." if answer.finished else "Raise the budget, or accept the wider interval."
    return (
        f"Not converged: after {count} evaluations the interval {reached}, against a tolerance of "
        f"{100 * tolerance:g}%. {advice}{note}"
    )


def figures(run: Analysis, reference: float | None = None) -> dict[str, str]:
    answer = run.outcome.answer
    lower, upper = answer.interval
    rows = {
        "Failure probability": f"{answer.probability:.4e}" if answer.saw_failure else f"below {upper:.2e}",
        "95% interval": f"{lower:.4e} to {upper:.4e}",
    }
    if reference is not None:
        rows["Reference"] = f"{reference:.4e} (error {answer.probability / reference - 1:+.2%})"
    if answer.saw_failure:
        rows["Reliability index"] = f"{run.outcome.reliability_index:.3f}"
    rows["Evaluations"] = str(run.outcome.evaluations.size)
    if (check := answer.verification) is not None:
        rows["Verification"] = f"{check.probability:.4e} ({check.interval[0]:.4e} to {check.interval[1]:.4e})"
    return rows


def text(run: Analysis, reference: float | None = None, words: str | None = None) -> str:
    lines = [f"{name:<21}{value}" for name, value in figures(run, reference).items()]
    return "\n".join([*lines, textwrap.fill(words or status(run), 79)])


def headline(run: Analysis) -> dict[str, Any]:
    """The part of `as_dict` that costs nothing to work out."""
    answer, check = run.outcome.answer, run.outcome.answer.verification
    return _for_json(
        {
            "format_version": RESULT_FORMAT_VERSION,
            "method": run.outcome.method,
            "probability": answer.probability,
            "interval": answer.interval,
            "converged": answer.converged,
            "status": status(run),
            "reliability_index": run.outcome.reliability_index,
            "num_evaluations": run.outcome.evaluations.size,
            "num_failed_evaluations": int(run.outcome.unanswered.sum()),
            "verification": None if check is None else check._asdict(),
        }
    )


def as_dict(run: Analysis) -> dict[str, Any]:
    details: dict[str, Any] = {"inputs": run.names, "history": run.outcome.history}
    if run.has_surrogate:
        details |= {
            "importances": run.importances,
            "component_shares": run.component_shares,
            "regions": [dataclasses.asdict(region) for region in run.regions],
            "sensitivities": run.sensitivities,
            "threshold_sensitivity": run.threshold_sensitivity,
        }
    return headline(run) | _for_json(details)


def _for_json(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, dict):
        return {name: _for_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_for_json(item) for item in (value.tolist() if isinstance(value, np.ndarray) else value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value
