"""What a run returns."""

import contextlib
import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._compile import compiled, is_tracing, numerics
from .._estimators import boundary
from .._estimators.verification import Verification
from .._inputs.joint import chart_of, log_density, to_normal, to_physical
from .._inputs.special import normal_cdf
from .._proposal.mixture import Mixture
from .._proposal.sampling import log_normal_density
from .._pytree import Node
from .._surrogate.system import Surrogate
from . import summary
from .config import Config
from .learning import restored, scaled_margins
from .problem import Problem
from .state import Data

T = TypeVar("T")
# Diagnostics draw their own points, the same for every run.
_DIAGNOSTIC_SEED: Any = np.array([0x9E3779B9, 1], np.uint32)


class Answer(NamedTuple):
    probability: Any
    lower: Any
    upper: Any
    converged: Any
    finished: Any  # the stopping rule was met, though the interval may still be too wide
    saw_failure: Any
    integration_error: Any
    history: dict[str, Any]  # NaN in the rows at which no batch ended
    verification: Verification | None


class Fitted(NamedTuple):
    """Enough to rebuild the final surrogate and proposal."""

    data: Data
    surrogate: Any  # see `learning.shrunk`
    mixture: Mixture
    proposal: Any  # a Mixture or a Kde
    settings: Any  # of the proposal, if they were tuned


class Evaluations(NamedTuple):
    x: Any
    outputs: Any
    size: Any


@dataclass(frozen=True)
class Region:
    """A part of the failure domain: its most likely point, that point's |u|, its share of P_F."""

    point: dict[str, float]
    distance: float
    share: float


class Result(Node):
    """The answer of a run, and a pytree, so that jit and vmap can return it.

    The numbers, up to `verification`, work under those transforms. The rest is worked out on
    first use, from the final surrogate and with no further evaluation, and needs one finished run.
    """

    _static = ("method",)
    method: str
    problem: Problem
    _config: Config
    _answer: Answer
    _evaluations: Evaluations
    _fitted: Fitted | None

    def __init__(
        self,
        problem: Problem,
        config: Config,
        answer: Answer,
        evaluations: Evaluations,
        fitted: Fitted | None,
        method: str = "",
    ) -> None:
        self._set(
            method=method or config.method,
            problem=problem,
            _config=config,
            _answer=answer,
            _evaluations=evaluations,
            _fitted=fitted,
        )

    @property
    def probability(self) -> Any:
        """The estimate of P_F."""
        return _plain(self._answer.probability)

    @property
    def interval(self) -> tuple[Any, Any]:
        """A 95% interval, which covers the surrogate's error and that of integrating it."""
        return _plain(self._answer.lower), _plain(self._answer.upper)

    @property
    def converged(self) -> Any:
        """Whether the interval met the tolerance and every check passed. See `status`."""
        return _plain(self._answer.converged)

    @property
    def num_evaluations(self) -> Any:
        """Calls of the limit state, those that gave no answer or served `verification` included."""
        return _plain(self._evaluations.size)

    @property
    def reliability_index(self) -> Any:
        """beta = -Phi^-1(P_F)."""
        probability = self.probability
        if isinstance(probability, jax.core.Tracer):
            return -jax.scipy.special.ndtri(probability)
        return _plain(np.vectorize(_index_of, otypes=[float])(probability))

    @property
    def x(self) -> Any:
        """(evaluations, inputs). Under a transform or over seeds it is padded with NaN."""
        return self._rows(self._evaluations.x)

    @property
    def outputs(self) -> Any:
        """g at `x`: (evaluations,), or (evaluations, components) for a system. NaN if it gave none."""
        outputs = self._rows(self._evaluations.outputs)
        return outputs[..., 0] if self.problem.system is None else outputs

    @property
    def history(self) -> dict[str, Any]:
        """Each estimator after each batch, and ``"num_evaluations"`` then.

        Over seeds, a run that stopped early has NaN in the later batches. Under a transform
        there is a row for each evaluation, and NaN in those that ended no batch.
        """
        history = self._answer.history
        counts = np.arange(1, history["probability"].shape[-1] + 1)
        if isinstance(history["probability"], jax.core.Tracer):
            return {"num_evaluations": counts, **history}
        kept = np.isfinite(np.asarray(history["probability"])).reshape(-1, len(counts)).any(axis=0)
        return {"num_evaluations": counts[kept], **{name: np.asarray(v)[..., kept] for name, v in history.items()}}

    @property
    def verification(self) -> Verification | None:
        """With ``verify=N``: an unbiased ``probability``, its ``interval``, and whether it ``agrees``."""
        return jax.tree.map(_plain, self._answer.verification)

    @property
    def status(self) -> str:
        """How the run ended and what to do next, in plain words."""
        self._require_one_run()
        return summary.status(self)

    @property
    def importances(self) -> dict[str, float]:
        """Each input's share of the boundary's squared unit normal, as FORM's factors are."""
        random = iter(np.asarray(self._boundary().importances).tolist())
        columns = self.problem._joint.random
        return {name: next(random) if i in columns else 0.0 for i, name in enumerate(self.problem.names)}

    @property
    def component_shares(self) -> list[float]:
        """Each component's share of P_F. Those that fail together split a failure equally."""
        return np.asarray(self._boundary().shares).tolist()

    @property
    def regions(self) -> list[Region]:
        """The parts of the failure domain that hold 1% of P_F or more, the largest first."""

        def find() -> list[Region]:
            if not self.probability > 0:
                return []
            surrogate = self._surrogate()
            origin = np.zeros((1, surrogate.chart.dimension))
            inside = np.asarray(_predict(surrogate, origin)[2])[0] > 0.5
            found = [(origin[0], 1.0)] if inside else boundary.design_points(surrogate, self._boundary().failures)
            points = [np.asarray(to_physical(self.problem._joint, u)).tolist() for u, _ in found]
            return [
                Region(dict(zip(self.problem.names, x, strict=True)), float(np.linalg.norm(u)), share)
                for x, (u, share) in zip(points, found, strict=True)
            ]

        return self._cached("regions", find)

    @property
    def sensitivities(self) -> dict[str, dict[str, float]]:
        """dP_F in each parameter of each random input, as ``["R"]["mean"]``."""

        def differentiate() -> dict[str, dict[str, float]]:
            joint = self.problem._joint
            gradient = boundary.parameter_gradient(joint, self._boundary())
            return {
                self.problem.names[i]: {name: float(v) for name, v in gradient.entries[i]._parameters().items()}
                for i in joint.random
            }

        return self._cached("sensitivities", differentiate)

    @property
    def threshold_sensitivity(self) -> Any:
        """dP_F in the threshold, or in each of them if the components have their own."""
        gradient = -self.problem._sign * np.asarray(self._boundary().margin_gradient)
        return gradient if np.ndim(self.problem.threshold) else float(gradient.sum())

    def surrogate(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The final surrogate's value of g and its deviation, at (..., inputs) points."""
        mean, std = np.moveaxis(self._at(x, lambda u: np.stack(_predict(self._surrogate(), u)[:2], axis=-1)), -1, 0)
        mean = self.problem.threshold + self.problem._sign * mean
        return (mean[..., 0], std[..., 0]) if self.problem.system is None else (mean, std)

    def soft_failure(self, x: Any) -> np.ndarray:
        """The surrogate's probability that each point fails: the paper's pi."""
        return self._at(x, lambda u: _predict(self._surrogate(), u)[2])

    def proposal(self, x: Any) -> np.ndarray:
        """The final proposal's density at (..., inputs) points, over the random inputs."""
        return self._density(self._fit().proposal, x)

    def plot(self, path: Any = None) -> Any:
        """Draw convergence, importances and, for two inputs, the boundary. Needs Matplotlib."""
        from .plots import overview

        self._require_one_run()
        figure = overview(self)
        if path is not None:
            figure.savefig(path, dpi=130)
        return figure

    def to_dict(self) -> dict[str, Any]:
        """The answer and its diagnostics as plain values for JSON, with a format version."""
        self._require_one_run()
        return summary.as_dict(self)

    def __str__(self) -> str:
        return summary.text(self) if self._is_one_run() else repr(self)

    def __repr__(self) -> str:
        fields = ("probability", "interval", "converged", "num_evaluations")
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in fields)})"

    def _is_one_run(self) -> bool:
        return isinstance(self.probability, float) and not is_tracing()

    def _require_one_run(self) -> None:
        if not self._is_one_run():
            raise ValueError("This needs one finished run: index the results first, outside jit and vmap.")

    def _rows(self, array: Any) -> Any:
        return np.asarray(array)[: self.num_evaluations] if isinstance(self.num_evaluations, int) else _plain(array)

    def _fit(self) -> Fitted:
        if self._fitted is None:
            raise ValueError(f"The method {self.method!r} has no surrogate.")
        return self._fitted

    @contextlib.contextmanager
    def _numerics(self) -> Iterator[None]:
        self._require_one_run()
        with numerics(str(self._fit().data.u.dtype)):
            yield

    def _cached(self, name: str, compute: Callable[[], T]) -> T:
        if name not in self._cache:
            with self._numerics():
                self._cache[name] = jax.block_until_ready(compute())
        return self._cache[name]

    def _surrogate(self) -> Surrogate:
        fitted = self._fit()
        return self._cached("surrogate", lambda: restored(fitted.surrogate, chart_of(self.problem._joint), fitted.data))

    def _boundary(self) -> boundary.Boundary:
        return self._cached(
            "boundary", lambda: boundary.survey_boundary(self._surrogate(), self._fit().mixture, _DIAGNOSTIC_SEED)
        )

    def _leave_one_out(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(answered points, components): g, its prediction from the others, the standardised error."""
        with self._numerics():
            data = self._fit().data
            margins, errors = map(np.asarray, _cross_validate(self._surrogate(), data))
        used = np.asarray(self._surrogate().posteriors.used)[0]
        sign = self.problem._sign
        return np.asarray(data.outputs)[used], self.problem.threshold + sign * margins[used], sign * errors[used]

    def _at(self, x: Any, function: Callable[[Any], Any], outside: float = math.nan) -> np.ndarray:
        """Apply a function of u at physical points; it is ``outside`` beyond the inputs' support."""
        x = np.asarray(x, dtype=float)
        if x.ndim == 0 or x.shape[-1] != len(self.problem.names):
            raise ValueError(f"x must have {len(self.problem.names)} columns, one for each input, not shape {x.shape}.")
        with self._numerics():
            u = np.asarray(to_normal(self.problem._joint, x.reshape(-1, x.shape[-1])))
            values = np.array(function(np.nan_to_num(u)))
        values[~np.isfinite(u).all(axis=1)] = outside
        return values.reshape(x.shape[:-1] + values.shape[1:])

    def _density(self, proposal: Any, x: Any) -> np.ndarray:
        return self._at(x, lambda u: _physical_density(self.problem._joint, proposal, u), outside=0.0)


def _plain(value: Any) -> Any:
    """A Python scalar or a NumPy array, neither of which loses precision outside x64 mode."""
    if isinstance(value, jax.core.Tracer):
        return value
    return np.asarray(value) if np.ndim(value) else np.asarray(value).item()


def _index_of(probability: float) -> float:
    if 0 < probability < 1:
        return -statistics.NormalDist().inv_cdf(probability)
    return math.inf if probability <= 0 else -math.inf if probability >= 1 else math.nan


@compiled()
def _predict(surrogate: Surrogate, u: Any) -> tuple[Any, Any, Any]:
    """Margins and their deviations in the user's units, (points, components), and pi."""
    mean, std = surrogate.components(u)
    count = len(surrogate.units)

    def unwarped(shift: float) -> Any:
        values = jax.vmap(lambda hyper, v: hyper.unwarp(v))(surrogate.posteriors.hyper, (mean + shift * std)[:count])
        return values.T * surrogate.units

    return unwarped(0), (unwarped(1) - unwarped(-1)) / 2, normal_cdf(-surrogate.combine(mean / std))


@compiled()
def _cross_validate(surrogate: Surrogate, data: Data) -> tuple[Any, Any]:
    def one(posterior: Any, margin: Any) -> tuple[Any, Any]:
        error, std = posterior.leave_one_out()
        return posterior.hyper.unwarp(posterior.hyper.warp(margin)[0] - error), error / std

    predicted, errors = jax.vmap(one)(surrogate.posteriors, scaled_margins(data, surrogate.units))
    return predicted.T * surrogate.units, errors.T


@compiled()
def _physical_density(joint: Any, proposal: Any, u: Any) -> Any:
    return jax.numpy.exp(proposal.log_density(u) - log_normal_density(u) + log_density(joint, u))
