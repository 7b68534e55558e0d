"""What a checker should weigh before signing, beyond the status and the warnings."""

from collections.abc import Iterator

from ..analysis import facts
from ..analysis.dossier import Dossier
from ..analysis.marginals import marginals
from . import digits

# A design value this many deviations out, at about one in a thousand, lies beyond most sets of measurements.
_FAR_TAIL = 3.0
# About 95% of the leave-one-out errors should lie within two deviations.
_POOR_CALIBRATION = 0.8


def concerns(dossier: Dossier) -> Iterator[str]:
    from scipy.special import ndtr

    run = dossier.run
    for name, found in zip(run.labels, dossier.at_medians or (), strict=False):
        if found.breaks_limit:
            yield f"With every input at its median, {name} already breaks its limit. Check the side and the units."
    if run.outcome.stops_at_target and run.outcome.is_complete and not run.outcome.answer.converged:
        yield "The run stopped at its verdict, so the design values and sensitivities are rough."
    sampled = run.statistical_uncertainty
    if run.outcome.meets_target and sampled and sampled.interval[1] > run.outcome.max_probability:
        yield "The estimate meets the target, but the upper end of what the measurements allow does not."
    if facts.is_explained(run) and (regions := dossier.regions):
        for i, law in marginals(run).items():
            name = run.names[i]
            if name not in dossier.choices and abs(score := float(law.scores(regions[0].x[i]))) > _FAR_TAIL:
                yield (
                    f"The answer rests on the far {'upper' if score > 0 else 'lower'} tail of {name}: the chance of "
                    f"passing its design value is {digits.probability(ndtr(-abs(score)))}. Check that its "
                    "distribution holds so far out."
                )
        if len(regions) > 1:
            yield f"It can fail in {len(regions)} regions, so no one set of design values covers all of P_F."
    for name, fit in zip(run.labels, dossier.fits or (), strict=False):
        if (share := fit.share_within_two_deviations) is not None and share < _POOR_CALIBRATION:
            yield f"Only {share:.0%} of the leave-one-out errors of {name} lie within two deviations, against 95%."
    if run.has_surrogate and run.outcome.answer.verification is None:
        yield "The estimate rests on the surrogate. It has not been verified by fresh runs of the solver (verify)."
