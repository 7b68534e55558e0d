"""What a run returns: an `Outcome` behind the public names."""

import pickle
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._estimators.verification import Verification
from .._jax.pytree import Node, replaced
from .._problem import checks as check
from .._problem.problem import Problem, limits_of
from .analysis import factors
from .analysis.dossier import Dossier
from .analysis.run import Analysis, Region
from .figures import canvas, plots
from .outcome import Outcome
from .report.reportable import Reportable
from .text import summary
from .text.status import status


class Result(Node, Reportable):
    """The answer of a run, and a pytree, so that jit and vmap can return it.

    The numbers, up to `verification`, work under those transforms. The rest is worked out on
    first use, from the final surrogate and with no further evaluation, and needs one finished run.
    """

    _outcome: Outcome

    def __init__(self, outcome: Outcome) -> None:
        self._set(_outcome=outcome)

    @property
    def problem(self) -> Problem:
        return self._outcome.problem

    @property
    def method(self) -> str:
        return self._outcome.method

    @property
    def probability(self) -> Any:
        """The estimate of P_F."""
        return self._outcome.answer.probability

    @property
    def interval(self) -> tuple[Any, Any]:
        """A 95% interval, which covers the surrogate's error and that of integrating it."""
        return tuple(self._outcome.answer.interval)

    @property
    def converged(self) -> Any:
        """Whether the interval met the tolerance and every check passed. See `status`."""
        return self._outcome.answer.converged

    @property
    def meets_target(self) -> Any:
        """Whether P_F is at most ``max_probability``. None while that is not settled, or if none was given."""
        return self._outcome.meets_target

    @property
    def num_evaluations(self) -> Any:
        """Calls of the limit state, those that gave no answer or served `verification` included."""
        return self._outcome.evaluations.size

    @property
    def reliability_index(self) -> Any:
        """beta = -Phi^-1(P_F)."""
        return self._outcome.reliability_index

    @property
    def x(self) -> Any:
        """(evaluations, inputs). Under a transform or over seeds it is padded with NaN."""
        return self._outcome.evaluations.x

    @property
    def outputs(self) -> Any:
        """g at `x`: (evaluations,), or (evaluations, outputs) for a list or dict of them. NaN if it gave none.

        An array stands here by its worst entry, or by that entry's margin if the limits are arrays too.
        """
        return self._as_returned(self._outcome.evaluations.outputs)

    @property
    def history(self) -> dict[str, Any]:
        """Each estimator after each batch, and ``"num_evaluations"`` then.

        Over seeds, a run that stopped early has NaN in the later batches. Under a transform
        there is a row for each evaluation, and NaN in those that ended no batch.
        """
        return self._outcome.history

    @property
    def verification(self) -> Verification | None:
        """With ``verify=N``: an unbiased ``probability``, its ``interval``, and whether it ``agrees``."""
        return self._outcome.answer.verification

    @property
    def data_interval(self) -> tuple[float, float] | None:
        """The 95% range of P_F that the samples behind `fit` allow. None if there are none, or no failure was seen."""
        found = analysis_of(self).statistical_uncertainty
        return None if found is None else found.interval

    @property
    def status(self) -> str:
        """How the run ended and what to do next, in plain words."""
        return status(analysis_of(self))

    @property
    def importances(self) -> dict[str, float]:
        """Each input's share of the boundary's squared unit normal, as FORM's factors are."""
        return analysis_of(self).importances

    @property
    def scatter_share(self) -> float:
        """The share of the solver's own noise, beside the inputs' `importances`. Together they make 1."""
        return analysis_of(self).noise_share

    @property
    def output_kinds(self) -> dict[str, list[str]]:
        """What each output was found to be, such as ``["smooth"]`` or ``["clipped", "scatter"]``."""
        return analysis_of(self).output_kinds

    @property
    def component_shares(self) -> list[float]:
        """Each output's share of P_F. Those that fail together split a failure equally."""
        return analysis_of(self).component_shares

    @property
    def regions(self) -> list[Region]:
        """The parts of the failure domain that hold 1% of P_F or more, the largest first."""
        return analysis_of(self).regions

    def probability_map(self, name: str | None = None, *, cumulative: bool = False) -> np.ndarray:
        """Each entry's own probability of a breach, in the shape of an output that is an array.

        With ``cumulative`` it is that of a breach up to that entry, along the first axis: the first-passage
        probability, if that axis is time. The ``name`` may be left out if only one output is an array.
        """
        run = analysis_of(self)
        labels = run.labels
        arrays = {labels[k]: k for k in run.fitted.data.arrays}
        if not arrays or (name in labels and name not in arrays):
            hint = ' To have a list of them taken as one array, return it by name, as {"stress": values}.'
            raise ValueError(
                f"A map needs an output that is an array, and {name or 'each output'} is one number."
                + hint * (run.num_outputs > 1 and not run.limits.names)
            )
        chosen = next(iter(arrays)) if name is None and len(arrays) == 1 else name
        found = run.probability_maps(arrays[check.one_of("The array to map", chosen, arrays)])
        return np.array(found.cumulative if cumulative else found.own)

    def partial_factors(self, quantiles: Mapping[str, float], *, region: int = 0) -> dict[str, float]:
        """For characteristic values at these quantiles, as ``{"strength": 0.05}``, at one of the `regions`.

        It is characteristic over design value for a resistance, whose alpha is positive, and the inverse for a load.
        """
        return {name: one.factor for name, one in factors.partial_factors(analysis_of(self), quantiles, region).items()}

    @property
    def sobol_indices(self) -> dict[str, dict[str, float]]:
        """Of the failure event: ``["first"]["R"]`` and ``["total"]["R"]``. Dependent inputs share one, as ``"R, S"``.

        ``"first_error"`` and ``"total_error"`` are 95% half-widths, for the sampling of the surrogate.
        """
        return analysis_of(self).sobol_indices

    @property
    def sensitivities(self) -> dict[str, dict[str, float]]:
        """dP_F in each parameter of each random input, as ``["R"]["mean"]``."""
        return analysis_of(self).sensitivities

    @property
    def threshold_sensitivity(self) -> Any:
        """dP_F in the limit, or in each of a list. With names or two sides: ``["above"]["peak"]``, ``["below"]``."""
        return analysis_of(self).threshold_sensitivity

    def surrogate(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The final surrogate's value of g and its deviation, at (..., inputs) points."""
        mean, std = analysis_of(self).predict(x)
        return self._as_returned(mean), self._as_returned(std)

    def soft_failure(self, x: Any) -> np.ndarray:
        """The surrogate's probability that each point fails: the paper's pi."""
        return analysis_of(self).soft_failure(x)

    def proposal(self, x: Any) -> np.ndarray:
        """The final proposal's density at (..., inputs) points, over the random inputs."""
        return analysis_of(self).density(analysis_of(self).fitted.proposal, x)

    def plot(self, path: Any = None) -> Any:
        """Draw convergence, importances, the boundary, and where each array fails. Needs Matplotlib."""
        return canvas.saved(plots.overview(analysis_of(self)), path)

    def to_dict(self) -> dict[str, Any]:
        """The answer and its diagnostics as plain values for JSON, with a format version."""
        return summary.as_dict(analysis_of(self))

    def __str__(self) -> str:
        return summary.text(analysis_of(self)) if self._outcome.is_one_run else repr(self)

    def __repr__(self) -> str:
        fields = ["probability", "interval", "converged", "num_evaluations"]
        if self._outcome.max_probability is not None and self._outcome.is_one_run:
            fields.insert(0, "meets_target")
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in fields)})"

    def __deepcopy__(self, memo: object = None) -> "Result":
        """It is immutable, and a copy by way of `__getstate__` could lose the limit state."""
        return self

    __copy__ = __deepcopy__

    def __getstate__(self) -> dict[str, Outcome]:
        return {"_outcome": replaced(self._outcome, problem=picklable(self.problem))}

    def _repr_html_(self) -> str | None:
        return super()._repr_html_() if self._outcome.is_one_run else None

    def _dossier(self) -> Dossier:
        return Dossier(analysis_of(self))

    def _contents(self) -> dict[str, Any]:
        is_clear = self._outcome.is_complete
        return {"run": analysis_of(self), "problem": self.problem, "status": self.status, "is_clear": is_clear}

    def _as_returned(self, outputs: Any) -> Any:
        return outputs[..., 0] if limits_of(self.problem).is_scalar else outputs


_analyses: weakref.WeakKeyDictionary[Result, Analysis] = weakref.WeakKeyDictionary()


def picklable(problem: Problem) -> Problem:
    """A limit state that cannot be pickled, such as a lambda, is left out."""
    try:
        pickle.dumps(problem.limit_state)
    except Exception:  # An object's own pickling may raise anything.
        return replaced(problem, limit_state=None)
    return problem


def outcome_of(result: Result) -> Outcome:
    return result._outcome


def analysis_of(result: Result) -> Analysis:
    """The same one each time, so that nothing is worked out twice."""
    if result not in _analyses:
        _analyses[result] = Analysis(result._outcome)
    return _analyses[result]
