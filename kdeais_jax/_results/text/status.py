"""How a run ended and what would help, in plain words."""

import math
from collections.abc import Iterator

import numpy as np

from ..analysis import gp
from ..analysis.run import Analysis
from .criterion import listed
from .inputs import on_limits, on_samples

# The interval's width falls as the evaluations to this power, at best and at worst; with noise it is the second.
_USUAL_RATE, _NOISY_RATE = 1.5, 0.5
# No budget is named if the interval has to shrink by more than this factor.
_FARTHEST_GUESS = 5.0
# An output is rough if, after so many evaluations, its leave-one-out error is this share of its deviation.
_ENOUGH_TO_JUDGE, _ROUGH = 50, 0.03


def relative_half_width(probability: float, lower: float, upper: float) -> float:
    return max(upper - probability, probability - lower) / probability if probability > 0 else math.inf


def status(run: Analysis) -> str:
    return " ".join(filter(None, [verdict(run), _ending(run), *on_samples(run), remarks(run)]))


def verdict(run: Analysis) -> str:
    """On the target, if there is one."""
    if run.outcome.max_probability is None:
        return ""
    answer, target, meets = run.outcome.answer, float(run.outcome.max_probability), run.outcome.meets_target
    lower, upper = answer.interval
    allowed = f"the {target:.3g} allowed"
    if meets:
        return f"Meets the target: P_F is at most {upper:.3g}, which is {100 * upper / target:.3g}% of {allowed}."
    if meets is False:
        return f"Does not meet the target: P_F is at least {lower:.3g}, which is {lower / target:.3g} times {allowed}."
    if lower <= target < upper:
        return f"Not settled: the interval, {lower:.3g} to {upper:.3g}, holds the target of {target:.3g}."
    return f"Not settled: the interval lies to one side of the target of {target:.3g}, but has not passed every check."


def remarks(run: Analysis) -> str:
    """On the evaluations, however the run ended."""
    found = [_unanswered(run), *_gaps(run), _on_the_limit(run), _findings(run), *on_limits(run), _idle(run)]
    return " ".join(filter(None, found))


def _gaps(run: Analysis) -> Iterator[str]:
    """An entry that always is NaN has no value. One that is so at times may be where the solver broke down."""
    for k, shape in run.shapes.items():
        (low, high), data = run.limits.ends(k), run.fitted.data
        missing = np.isnan(np.asarray(data.arrays[k]))[np.asarray(data.answered)]
        missing &= ~missing.all(axis=0) & (np.isfinite(low) | np.isfinite(high))
        if count := missing.reshape(-1, math.prod(shape)).any(axis=1).sum():
            yield (
                f"In {count} of the evaluations {run.labels[k]} is NaN at entries that have a value in others. That "
                "counts as no breach: if it is one, give a value beyond the limit."
            )


def _idle(run: Analysis) -> str:
    if not (share := run.outcome.evaluations.idle_share):
        return ""
    return (
        f"The workers stood idle for {share:.0%} of the time, while each batch waited for its slowest run. Set "
        "asynchronous to keep them busy."
    )


def _ending(run: Analysis) -> str:
    outcome, answer = run.outcome, run.outcome.answer
    count, upper, tolerance = outcome.evaluations.size, answer.interval.upper, float(outcome.tolerance)
    width, check = relative_half_width(answer.probability, *answer.interval), answer.verification
    has_gaps = outcome.unanswered.any()
    if has_gaps and run.has_surrogate and not run.fitted.surrogate.models_crashes and upper == 1:
        return (
            "The limit state gave no number at some points, which this compiled run was not set up "
            'for. Use estimate, or give the problem failed_evaluations="failure" or "safe".'
        )
    if check is not None and not check.agrees:
        return (
            f"Not converged: the verification ({check.probability:.3g}) disagrees with the estimate, so the "
            "surrogate has missed something. Trust the verification's interval, and run again with a larger "
            "budget and a smaller tolerance."
        )
    if not answer.saw_failure and check is not None and run.limits.fail(outcome.evaluations.outputs).any():
        return (
            "Not converged: the search saw no failure, but the verification did. Trust the verification's interval, "
            "and run again with a larger budget."
        )
    if outcome.stops_at_target and outcome.is_complete and not answer.converged:
        return "Only that was asked for. For P_F itself, give a tolerance and go on from the same evaluations."
    if not answer.saw_failure and has_gaps and outcome.problem.failed_evaluations == "unknown":
        return (
            f"The solver gave no answer at {outcome.unanswered.sum()} of {count} points, and no other was a failure, "
            f"so there is only an upper bound, {upper:.2g}. If it gives none because the structure collapses, set "
            'failed_evaluations to "failure". If not, mend the solver there.'
        )
    if not answer.saw_failure:
        return (
            f"No failure was seen in {count} evaluations, so there is only an upper bound, {upper:.2g}. "
            "Check the threshold and which side of it fails, or raise the budget."
        )
    if answer.converged:
        advice = "" if outcome.is_complete else " To tell P_F from the target, give a smaller tolerance."
        return f"Converged: the interval is within {100 * tolerance:g}% of the estimate.{advice}"
    if not outcome.stops:
        return f"Spent all {count} evaluations: this method has no stopping rule, and its interval is only a guide."
    if (
        run.has_crash_region
        and outcome.problem.failed_evaluations == "unknown"
        and (answer.finished or width > tolerance)
    ):
        return (
            f"Not converged: the solver gave no answer at {outcome.unanswered.sum()} of {count} points. The interval "
            "spans the case where all of their region fails, and the case where none of it does. Mend the solver "
            'there, or set failed_evaluations to "failure" or "safe"'
            + ("." if answer.finished else ", or raise the budget.")
        )
    if outcome.stops_at_target:
        return "Give a tolerance, so that the run goes on." if answer.finished else "Raise the budget."
    reached = f"is within {100 * width:.2g}% of the estimate" if width < 0.99 else "is wider than the estimate"
    if tolerance == 0:
        return f"Spent the whole budget, as tolerance=0 asks. The interval {reached}."
    if width <= tolerance or (answer.is_narrow and not answer.finished):
        return (
            "Not converged: the failures that were found are well known, but the search for others is unfinished. "
            f"{_budget_advice(run, tolerance, tolerance)}"
        )
    advice = "Raise the tolerance." if answer.finished else _budget_advice(run, width, tolerance)
    return (
        f"Not converged: after {count} evaluations the interval {reached}, "
        f"against a tolerance of {100 * tolerance:g}%. {advice}"
    )


def budget_needed(count: int, width: float, tolerance: float, is_noisy: bool) -> float | None:
    """The evaluations in all, to within a factor of 3; or None if the width says too little of that."""
    # In logs, since a width beyond the estimate's own size is a factor.
    ratio = math.log1p(width) / math.log1p(tolerance)
    if ratio > _FARTHEST_GUESS:
        return None
    return max(count * ratio ** (1 / (_NOISY_RATE if is_noisy else _USUAL_RATE)), 4 / 3 * count, count + 10)


def _budget_advice(run: Analysis, width: float, tolerance: float) -> str:
    is_noisy = run.has_surrogate and bool(run.traits.is_noisy.any())
    if needed := budget_needed(run.outcome.evaluations.size, width, tolerance, is_noisy):
        return f"Raise the budget, to about {_round(needed)}."
    return "Raise the budget." + " With noise, half the interval takes about four times as many evaluations." * is_noisy


def _round(count: float) -> str:
    return f"{round(count, -1) if count < 100 else float(f'{count:.2g}'):,.0f}"


def _unanswered(run: Analysis) -> str:
    count, infinite = run.outcome.unanswered.sum(), run.outcome.evaluations.num_infinite
    text = f"{count} of the evaluations gave no answer." if count else ""
    if infinite and run.outcome.problem.failed_evaluations == "unknown":
        text += (
            f" In {infinite} an output was infinite, which is not compared with the limit: return a large number "
            'such as 1e30 in its place, or set failed_evaluations to "safe" or "failure".'
        )
    return text


def _on_the_limit(run: Analysis) -> str:
    outputs, names = run.outcome.evaluations.outputs, run.labels
    for limit in run.limits.each(run.num_outputs):
        column = outputs[:, limit.output]
        on, beyond = (
            np.sum(column == limit.value),
            column < limit.value if limit.side == "below" else column > limit.value,
        )
        if on > 1 and not beyond.any():
            which = "outputs" if len(names) == 1 else f"values of {names[limit.output]}"
            return (
                f"{on} of the {len(column)} {which} sit exactly on the limit, {limit.value:g}. The comparison "
                "is strict, so they are safe: if they are failures, move the limit a little."
            )
    return ""


def _findings(run: Analysis) -> str:
    """What would make a run that has not converged cheaper."""
    if not run.has_surrogate or run.outcome.is_complete or not run.outcome.answer.saw_failure:
        return ""
    if (run.traits.is_noisy & ~run.traits.is_repeatable).any():
        return (
            "The solver is noisy, and P_F includes that. Making what it draws at random into inputs "
            "would be far cheaper."
        )
    if run.traits.is_binary.any():
        return "An output says only pass or fail. A margin in its place would take about a third of the evaluations."
    return _worst_of_many(run)


def _worst_of_many(run: Analysis) -> str:
    """A maximum has a kink wherever its worst member changes, and so stays hard to predict. Each member is smooth."""
    answer, names = run.outcome.answer, run.labels
    if answer.is_narrow or run.fitted.data.size < _ENOUGH_TO_JUDGE or not run.outcome.stops:
        return ""
    errors = {k: gp.roughness(run.fitted, k) for k in range(run.num_outputs) if k not in run.shapes}
    if not (rough := [names[k] for k, error in errors.items() if error > _ROUGH and not run.traits.has_jump[k]]):
        return ""
    subject = "The output is" if names == ["output"] else f"{listed(rough)} {'are' if rough[1:] else 'is'}"
    return (
        f"{subject} hard to predict, as the worst of many values is. If it is such a peak, over nodes, members or "
        "times, return the whole array in its place: that takes far fewer evaluations."
    )
