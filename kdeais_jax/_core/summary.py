"""A result in words and as plain data."""

import dataclasses
import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from .result import Result

RESULT_FORMAT_VERSION = 1


def num_unanswered(result: "Result") -> int:
    outputs = result.outputs
    return int(np.sum(~np.isfinite(outputs.reshape(len(outputs), -1)).all(axis=1)))


def relative_half_width(probability: float, lower: float, upper: float) -> float:
    return max(upper - probability, probability - lower) / probability if probability > 0 else math.inf


def status(result: "Result") -> str:
    answer, count, upper = result._answer, result.num_evaluations, result.interval[1]
    width, tolerance = relative_half_width(result.probability, *result.interval), float(result._config.tolerance)
    unanswered, check = num_unanswered(result), result.verification
    if unanswered and result._fitted is not None and result._fitted.surrogate.crashes is None and upper == 1:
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
    if result.converged:
        return f"Converged: the interval is within {100 * tolerance:g}% of the estimate.{note}"
    if result.method != "default":
        return (
            f"Spent all {count} evaluations: this method has no stopping rule, and its interval is only a guide.{note}"
        )
    if unanswered and result.problem.failed_evaluations == "unknown" and (answer.finished or width > tolerance):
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


def figures(result: "Result", reference: float | None = None) -> dict[str, str]:
    lower, upper = result.interval
    rows = {
        "Failure probability": f"{result.probability:.4e}" if result._answer.saw_failure else f"below {upper:.2e}",
        "95% interval": f"{lower:.4e} to {upper:.4e}",
    }
    if reference is not None:
        rows["Reference"] = f"{reference:.4e} (error {result.probability / reference - 1:+.2%})"
    if result._answer.saw_failure:
        rows["Reliability index"] = f"{result.reliability_index:.3f}"
    rows["Evaluations"] = str(result.num_evaluations)
    if (check := result.verification) is not None:
        rows["Verification"] = f"{check.probability:.4e} ({check.interval[0]:.4e} to {check.interval[1]:.4e})"
    return rows


def text(result: "Result", reference: float | None = None, status: str | None = None) -> str:
    lines = [f"{name:<21}{value}" for name, value in figures(result, reference).items()]
    return "\n".join([*lines, textwrap.fill(status or result.status, 79)])


def headline(result: "Result") -> dict[str, Any]:
    """The part of `as_dict` that costs nothing to work out."""
    check = result.verification
    return _for_json(
        {
            "format_version": RESULT_FORMAT_VERSION,
            "method": result.method,
            "probability": result.probability,
            "interval": result.interval,
            "converged": result.converged,
            "status": result.status,
            "reliability_index": result.reliability_index,
            "num_evaluations": result.num_evaluations,
            "num_failed_evaluations": num_unanswered(result),
            "verification": None if check is None else check._asdict(),
        }
    )


def as_dict(result: "Result") -> dict[str, Any]:
    details: dict[str, Any] = {"inputs": result.problem.names, "history": result.history}
    if result._fitted is not None:
        details |= {
            "importances": result.importances,
            "component_shares": result.component_shares,
            "regions": [dataclasses.asdict(region) for region in result.regions],
            "sensitivities": result.sensitivities,
            "threshold_sensitivity": result.threshold_sensitivity,
        }
    return headline(result) | _for_json(details)


def _for_json(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, dict):
        return {name: _for_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_for_json(item) for item in (value.tolist() if isinstance(value, np.ndarray) else value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value
