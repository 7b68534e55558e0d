"""All that is said of one run beyond its answer, gathered once for the JSON and the report.

A part that cannot be worked out is None, with a warning, and takes no other part with it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, TypeVar

from ..text.choices import Choices, shown
from ..text.criterion import Units, breaches, criterion
from . import arrays, confirmation, effects, factors, facts, unanswered
from .marginals import choices_of
from .run import Analysis, Region
from .samples import samples_of

T = TypeVar("T")
_MAX_ROWS = 30


class Dossier:
    """``ids`` name the evaluations, which are otherwise counted from 1. ``choices`` bring a study's labels.

    ``characteristic`` has the quantiles for partial factors, and ``confirmations`` the runs at the design points.
    ``indexings`` say what the rows and columns of each array are called.
    """

    def __init__(
        self,
        run: Analysis,
        units: Units | None = None,
        ids: Sequence[int] | None = None,
        choices: Mapping[str, Choices] | None = None,
        characteristic: Mapping[str, float] | None = None,
        confirmations: Sequence[confirmation.Confirmation] = (),
        indexings: Mapping[str, arrays.Indexing] | None = None,
    ) -> None:
        self.run, self.units, self.warnings = run, units or {}, list[str]()
        self.choices = choices or choices_of(run)
        self.ids = ids or range(1, run.outcome.evaluations.size + 1)
        self.breaches = breaches(run.limits, run.num_outputs)
        self.criterion = criterion(run.limits, run.num_outputs, self.units, run.shapes)
        self.correlations = facts.correlations(run)
        self.failures = facts.failures(run, self.ids)
        self.indexings = {k: (indexings or {}).get(self.run.labels[k], arrays.Indexing()) for k in run.shapes}

        self.confirmations = list(confirmations)
        solved = next((one.values for one in confirmations if one.place == confirmation.MEDIANS), None)

        self.at_medians = self._tried("The outputs at the medians", lambda: facts.at_medians(run, solved))
        self.fits = self._tried("The leave-one-out errors", lambda: facts.fits(run))
        self.checks = self._tried("The count of checks that agreed", lambda: facts.checks(run))
        self.no_answer = self._tried(
            "The share of evaluations with no answer", lambda: unanswered.counting(run, self.choices)
        )
        self.importances = self._tried("The importances", lambda: run.importances)
        self.noise_share = self._tried("The share of the noise", lambda: run.noise_share)
        self.kinds = self._tried("The kinds of the outputs", lambda: run.output_kinds)
        self.component_shares = self._tried("The outputs' shares", lambda: run.component_shares)
        self.regions = self._tried("The failure regions", lambda: run.regions)
        self.broken = self._tried(
            "The limits broken in each region", lambda: [facts.broken_at(run, region) for region in self.regions or ()]
        )
        self.sensitivities = self._tried("The derivatives in the parameters", lambda: run.sensitivities)
        self.threshold_sensitivity = self._tried("The derivatives in the limits", lambda: run.threshold_sensitivity)
        explained = facts.is_explained(run)
        self.exposures = self._tried("The limits' shares", lambda: facts.exposures(run)) if explained else None
        self.effects = self._tried("The sensitivities", lambda: effects.effects(run)) if explained else None
        self.value_shares = (
            self._tried("The values' shares", lambda: effects.value_shares(run, self.choices)) if explained else None
        )
        self.critical_entries = self._tried(
            "The arrays' maps",
            lambda: {k: arrays.critical_entries(run, k, one) for k, one in self.indexings.items() if explained},
        )

        has_variance = explained and run.outcome.answer.probability < 1
        self.sobol_indices = self._tried("The Sobol' indices", lambda: run.sobol_indices) if has_variance else None
        self.partial_factors = (
            self._tried("The partial factors", lambda: factors.partial_factors(run, characteristic))
            if explained and characteristic
            else None
        )

    @property
    def leading(self) -> list[str]:
        """The inputs that get a row in the tables of design values and of sensitivities."""
        shares = self.importances or dict.fromkeys(self.run.names[: self.run.joint.size], 0.0)
        return sorted(shares, key=lambda name: -shares[name])[:_MAX_ROWS]

    def _tried(self, what: str, work: Callable[[], T]) -> T | None:
        try:
            return work() if self.run.has_surrogate else None
        except Exception as error:  # Whatever it is, it must not cost the user the answer.
            self.warnings.append(f"{what} could not be worked out: {trouble(error)}")
            return None

    def as_dict(self) -> dict[str, Any]:
        run = self.run
        found: dict[str, Any] = {
            "inputs": run.names,
            "distributions": {
                name: repr(self.choices[name] if name in self.choices and self.choices[name].labels else law)
                for name, law in run.outcome.problem.inputs.items()
            },
            "correlations": self.correlations,
            "copulas": facts.copulas(run),
            "fits": {
                run.names[place]: {"family": law.family, "size": len(law.sample), "blanks": law.num_blank}
                | {"candidates": [candidate._asdict() for candidate in law.candidates]}
                for place, law in samples_of(run.joint).items()
            },
            "criterion": self.criterion,
            "outputs": {name: self._output(k) for k, name in enumerate(self.run.labels)},
            "failures": self.failures,
            "history": run.outcome.history,
            "warnings": self.warnings,
        }
        if run.has_surrogate:
            found |= {
                "importances": self.importances,
                "scatter_share": self.noise_share,
                "component_shares": self.component_shares,
                "regions": None if self.regions is None else [self._region(*item) for item in enumerate(self.regions)],
                "sensitivities": self.sensitivities,
                "threshold_sensitivity": self.threshold_sensitivity,
                "effects": self.effects,
                "value_shares": self.value_shares,
                "no_answer": self.no_answer,
                "sobol_indices": self.sobol_indices,
                "partial_factors": self.partial_factors,
                "confirmations": self.confirmations,
            }
        return found

    def _region(self, index: int, region: Region) -> dict[str, Any]:
        found = {name: value for name, value in vars(region).items() if name != "x"}
        return found | {"point": shown(self.choices, region.point), "breaks": _at(self.broken, index)}

    def _output(self, k: int) -> dict[str, Any]:
        name = self.run.labels[k]
        limits = {
            breach.side: {"value": breach.limit}
            | (asdict(self.exposures[i]) if self.exposures else {"share": None, "derivative": None})
            for i, breach in enumerate(self.breaches)
            if breach.output == name
        }
        array = {"shape": self.run.shapes.get(k), "critical_entries": (self.critical_entries or {}).get(k)}
        return (array if k in self.run.shapes else {}) | {
            "unit": self.units.get(name),
            "kinds": self.kinds and self.kinds[name],
            "limits": limits,
            "at_medians": _at(self.at_medians, k),
            "leave_one_out": _at(self.fits, k),
        }


def trouble(error: Exception) -> str:
    """One line on what went wrong."""
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])


def _at(items: Sequence[T] | None, index: int) -> T | None:
    return None if items is None else items[index]
