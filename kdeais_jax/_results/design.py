"""What `design` returns."""

import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._methods.designs import CrossSection
from .._methods.subproblems import Reliability
from .._problem.family import Box
from .._problem.parameters import Parameter
from .analysis.dossier import Dossier
from .figures import canvas, question_plots
from .report.reportable import Reportable
from .result import Result, analysis_of, outcome_of
from .text.criterion import listed
from .text.inputs import on_samples
from .text.status import remarks
from .text.summary import for_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DESIGN_FORMAT_VERSION = 1


class Goal(NamedTuple):
    """A target, and how the design stands to it."""

    output: str | None  # or else the system
    max_probability: float
    finding: Reliability

    @property
    def label(self) -> str:
        return "P_F" if self.output is None else f"P_F of {self.output}"

    @property
    def is_met(self) -> bool:
        return self.finding.upper <= self.max_probability

    @property
    def figures(self) -> str:
        found = self.finding
        if found.lower == 0:
            return f"below {found.upper:.3g}"
        return f"{found.probability:.4g} ({found.lower:.4g} to {found.upper:.4g})"


class Design(Reportable):
    """The cheapest design that meets the targets. If none was found, it is the nearest, and not `feasible`."""

    parameters: dict[str, float]
    cost: float
    result: Result  # of the whole system, at this design

    def __init__(
        self,
        *,
        ranges: Sequence[Parameter],
        values: np.ndarray,
        cost: float,
        cost_output: str | None,
        goals: Sequence[Goal],
        is_finished: bool,
        best_hope: float | None,
        path: Sequence[tuple[int, np.ndarray, float]],
        result: Result,
        section: Callable[[], CrossSection] | None,
    ) -> None:
        """``best_hope`` is the least that another design might cost, and ``path`` the candidate after each batch."""
        self.parameters = {parameter.name: value for parameter, value in zip(ranges, values.tolist(), strict=True)}
        self.cost, self.result, self._ranges, self._cost_output, self._goals = cost, result, ranges, cost_output, goals
        self._is_finished, self._best_hope, self._path, self._section = is_finished, best_hope, path, section

    @property
    def feasible(self) -> bool:
        """Whether the upper end of each interval is within its target, converged or not, and no check denies it."""
        return all(goal.is_met for goal in self._goals) and not self._is_contradicted()

    @property
    def converged(self) -> bool:
        """Whether it is `feasible`, no cheaper design is in sight, and every check passed. See `status`."""
        is_settled = self._is_finished and all(goal.finding.converged for goal in self._goals)
        return is_settled and self.feasible

    @property
    def targets(self) -> list[dict[str, Any]]:
        """Each one's ``output`` (None for the system), ``max_probability``, ``probability``, ``interval``, ``met``."""
        return [
            {
                "output": goal.output,
                "max_probability": goal.max_probability,
                "probability": goal.finding.probability,
                "interval": (goal.finding.lower, goal.finding.upper),
                "met": goal.is_met,
            }
            for goal in self._goals
        ]

    @property
    def on_edge(self) -> dict[str, str]:
        """The Parameters that are at an end of their range, and which: ``"lower"`` or ``"upper"``."""
        sides = ((p.name, side, getattr(p, side)) for p in self._ranges for side in ("lower", "upper"))
        return {name: side for name, side, end in sides if self.parameters[name] == end}

    @property
    def num_evaluations(self) -> int:
        return self.result.num_evaluations

    @property
    def status(self) -> str:
        """How the run ended and what to do next, in plain words."""
        run = analysis_of(self.result)
        return " ".join(filter(None, [self._ending(), self._edge(), *on_samples(run), remarks(run)]))

    def plot(self, path: Any = None) -> "Figure":
        """Draw the designs that are safe enough, and the cost as the search went on. Needs Matplotlib."""
        return canvas.saved(canvas.figure_of(panels_of(self), (4.8, 4.4)), path)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with a format version."""
        return for_json(
            {
                "format_version": DESIGN_FORMAT_VERSION,
                "question": "design",
                "parameters": self.parameters,
                "ranges": {p.name: {"lower": p.lower, "upper": p.upper} for p in self._ranges},
                "cost": self.cost,
                "cost_output": self._cost_output,
                "feasible": self.feasible,
                "targets": self.targets,
                "on_edge": self.on_edge,
                "converged": self.converged,
                "status": self.status,
                "num_evaluations": self.num_evaluations,
                "num_failed_evaluations": int(outcome_of(self.result).unanswered.sum()),
                "path": [
                    {"num_evaluations": count, "parameters": dict(zip(self.parameters, values.tolist(), strict=True))}
                    | {"cost": cost}
                    for count, values, cost in self._path
                ],
                "result": self.result.to_dict(),
            }
        )

    def __str__(self) -> str:
        rows = [(name, f"{value:.6g}") for name, value in self.parameters.items()] + [("Cost", f"{self.cost:.6g}")]
        rows += [(goal.label, f"{goal.figures}; target {goal.max_probability:.4g}") for goal in self._goals]
        lines = [f"{name:<20} {text}" for name, text in [*rows, ("Evaluations", self.num_evaluations)]]
        return "\n".join([*lines, textwrap.fill(self.status, 79)])

    def __repr__(self) -> str:
        fields = ("parameters", "cost", "feasible", "converged", "num_evaluations")
        return f"Design({', '.join(f'{name}={getattr(self, name)!r}' for name in fields)})"

    def __getstate__(self) -> dict[str, Any]:
        """The section needs the cost function, which may not pickle."""
        return vars(self) | {"_section": None}

    def _dossier(self) -> Dossier:
        return self.result._dossier()

    def _contents(self) -> dict[str, Any]:
        own = {"status": self.status, "is_clear": self.converged, "design": self, "panels": panels_of(self)}
        return self.result._contents() | own

    def _is_contradicted(self) -> bool:
        return self.result.verification is not None and not self.result.verification.agrees

    def _ending(self) -> str:
        run, targets = analysis_of(self.result), "targets" if self._goals[1:] else "target"
        misses = [f"{g.label} is {g.figures} against {g.max_probability:.4g}" for g in self._goals if not g.is_met]
        unmet = listed(misses) if misses else ""
        is_open = run.has_crash_region and run.outcome.problem.failed_evaluations == "unknown"
        advice = "Raise the tolerance." if self._is_finished else "Raise the budget."
        if is_open:
            advice = (
                "The upper end counts all of the region that gives no answer as failure. Mend the solver there, or set "
                'failed_evaluations to "failure" or "safe"' + ("." if self._is_finished else ", or raise the budget.")
            )
        if self._is_contradicted():
            return self.result.status
        if self.converged:
            return f"Converged: the design meets its {targets}, and no cheaper one that does is in sight."
        if self._is_finished and any(goal.finding.lower > goal.max_probability for goal in self._goals):
            return (
                f"No design in the box meets the {targets}. At this one, which comes nearest, {unmet}. Widen the "
                "Parameters' ranges, or raise max_probability."
            )
        if not self.feasible:
            return (
                f"Not converged: no design has been shown to meet the {targets}. At the best so far, {unmet}. {advice}"
            )
        hope = self._best_hope
        if hope is not None and hope < self.cost:
            reason = f"one that costs as little as {hope:.4g} may too"
        elif all(goal.finding.converged for goal in self._goals):
            reason = "the search for a cheaper one is unfinished"
        else:
            reason = "its P_F is not settled to the tolerance, so a cheaper one may too"
        return f"Not converged: the design meets its {targets} by the upper end of the interval, but {reason}. {advice}"

    def _edge(self) -> str:
        if not self.on_edge:
            return ""
        ends = listed([f"{name} is at its {side} bound" for name, side in self.on_edge.items()])
        hint = ", so a wider range may cost less" if self.feasible else ""
        return f"It lies on the edge of the box: {ends}{hint}."


def panels_of(design: Design) -> list[canvas.Panel]:
    label, section = design._cost_output or "cost", design._section
    counts, candidates, costs = map(np.array, zip(*design._path, strict=True))
    panels: list[canvas.Panel] = [partial(question_plots.cost_history, label, counts, costs, design.cost)]
    if section is None:
        return panels
    place = question_plots.DesignSpace(
        names=list(design.parameters),
        is_logarithmic=Box(design._ranges).is_logarithmic,
        best=np.array(list(design.parameters.values())),
        candidates=candidates,
        labels=[f"{goal.label} = {goal.max_probability:.3g}" for goal in design._goals],
        cost_label=label,
    )
    return [lambda axes: question_plots.safe_designs(section(), place, axes), *panels]
