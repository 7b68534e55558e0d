"""What the final surrogate of one run can say. Each part is worked out on first use, with no further evaluation."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._estimators import boundary, form, maps, sobol
from ..._jax.compiling import compiled, numerics
from ..._methods.conclusion import Fitted
from ..._problem import own
from ..._problem.distributions import parameters_of
from ..._problem.joint import Joint, log_density, to_normal, to_physical
from ..._problem.problem import joint_of, limits_of
from ..._problem.special import normal_cdf
from ..._problem.table import NUM_KNOTS
from ..._proposal.kde import Kde
from ..._proposal.mixture import Mixture
from ..._proposal.sampling import log_normal_density
from ..._surrogate.system import Surrogate
from ..outcome import Outcome
from . import gp, samples
from .fields import own_flux

# Diagnostics draw their own points, the same for every run.
_SEED = np.array([0x9E3779B9, 1], np.uint32)
# Design points that are fewer deviations apart than this are one.
_SAME_POINT = 0.6
_Found = tuple[np.ndarray, form.Approximation, float]  # a design point in u, FORM there, and its share of P_F


@dataclass(frozen=True)
class Region:
    """A part of the failure domain: its design point, that point's |u|, and its share of P_F.

    The alphas are the boundary's unit normal there, positive for a resistance as in EN 1990. They are in each input's
    own normal score, so the order of dependent inputs does not matter. The two probabilities are of this region alone.
    With a discrete input both are None, and SORM's (Breitung's) is None too at a corner of the boundary.
    """

    point: dict[str, Any]  # a field's is its most likely failing shape
    distance: float
    share: float
    alphas: dict[str, float] = field(default_factory=dict)
    form_probability: float | None = None
    sorm_probability: float | None = None
    x: Any = field(default=None, repr=False, compare=False)  # the point as a row of x


class LeaveOneOut(NamedTuple):
    """For each point that has an answer."""

    actual: Float[np.ndarray, "points outputs"]
    predicted: Float[np.ndarray, "points outputs"]  # from all the other points
    errors: Float[np.ndarray, "points outputs"]  # over their predicted deviations


class Analysis:
    def __init__(self, outcome: Outcome) -> None:
        if not outcome.is_one_run:
            raise ValueError("This needs one finished run: index the results first, outside jit and vmap.")
        self.outcome, self.names = outcome, outcome.problem.names
        self.joint, self.limits = joint_of(outcome.problem), limits_of(outcome.problem)
        self.num_outputs = outcome.evaluations.outputs.shape[1]
        self.labels = self.limits.labels(self.num_outputs)
        self.has_surrogate = outcome.findings.fitted is not None
        self._maps: dict[int, maps.Maps] = {}

    @property
    def fitted(self) -> Fitted:
        if self.outcome.findings.fitted is None:
            raise ValueError(f"The method {self.outcome.method!r} has no surrogate.")
        return self.outcome.findings.fitted

    def numerics(self) -> AbstractContextManager[None]:
        """The run's own precision."""
        return numerics(str(self.fitted.data.u.dtype))

    @cached_property
    def surrogate(self) -> Surrogate:
        with self.numerics():
            return gp.surrogate_of(self.fitted, self.joint)

    @cached_property
    def traits(self) -> gp.Traits:
        return gp.traits(self.fitted, self.num_outputs)

    @property
    def has_crash_region(self) -> bool:
        return bool(self.fitted.surrogate.models_crashes and self.fitted.surrogate.crashes_have_region)

    @cached_property
    def boundary(self) -> boundary.Boundary:
        with self.numerics():
            return jax.device_get(boundary.survey_boundary(self.surrogate, self.fitted.mixture, _SEED))

    @property
    def importances(self) -> dict[str, float]:
        shares, axes = np.asarray(self.boundary.importances), self.joint.axes
        return {self.names[i]: float(shares[axes.get(i, [])].sum()) for i in range(self.joint.size)}

    @property
    def shapes(self) -> dict[int, tuple[int, ...]]:
        """Of the outputs that are arrays."""
        return {k: array.shape[1:] for k, array in self.fitted.data.arrays.items()} if self.has_surrogate else {}

    def probability_maps(self, output: int) -> maps.Maps:
        if output not in self._maps:
            with self.numerics():
                self._maps[output] = maps.probability_maps(self.surrogate, self.fitted.data, self.limits, output)
        return self._maps[output]

    def predict_array(self, output: int, u: Float[np.ndarray, "m d"]) -> tuple[np.ndarray, np.ndarray]:
        """Each entry and its deviation."""
        with self.numerics():
            u = np.asarray(u, self.fitted.data.u.dtype)
            return maps.predict_array(self.surrogate, self.fitted.data, self.limits, output, u)

    @cached_property
    def apart(self) -> Joint:
        """Each input with its own distribution, whatever it depends on."""
        return own.apart(self.joint)

    @cached_property
    def statistical_uncertainty(self) -> samples.StatisticalUncertainty | None:
        return samples.statistical_uncertainty(self)

    @property
    def noise_share(self) -> float:
        return float(self.boundary.importances[-1]) if self.traits.is_noisy.any() else 0.0

    @cached_property
    def output_kinds(self) -> dict[str, list[str]]:
        found = {}
        for k, name in enumerate(self.labels):
            kind, column = gp.Traits(*(trait[k] for trait in self.traits)), self.outcome.evaluations.outputs[:, k]
            num_values = len(np.unique(column[np.isfinite(column)]))
            words = {
                "constant": num_values == 1,
                "pass/fail": num_values == 2 and kind.is_binary,
                "clipped": num_values > 2 and kind.is_clipped,
                "plateau": num_values > 2 and kind.has_plateau and not kind.is_rounded,
                "rounded": kind.is_rounded,
                "jump": kind.has_jump and not kind.is_rounded,
                "scatter": kind.is_noisy,
                "scatter varies": kind.is_noisy and not kind.is_binary and self._is_heteroscedastic(k),
            }
            found[name] = [word for word, holds in words.items() if holds] or ["smooth"]
        return found

    def _is_heteroscedastic(self, output: int) -> bool:
        """Whether the noise's log differs between the points by more than fitting its trends to chance would give."""
        with self.numerics():
            logs = np.asarray(gp.log_noise(self.surrogate, self.fitted.data.u))[output]
        logs, num_trends = logs[gp.learnt_rows(self.fitted)], 2 * len(self.joint.random) + 2
        return bool(2 * len(logs) * logs.var() > num_trends + 3 * (2 * num_trends) ** 0.5)

    @property
    def component_shares(self) -> list[float]:
        return self.boundary.shares.sum(axis=0).tolist()

    def by_limit(self, table: Float[ArrayLike, "sides outputs"]) -> list[float]:
        """One of the boundary's tables, in the order of `Limits.each`."""
        signs, rows = np.broadcast_to(self.limits.signs, self.num_outputs), np.asarray(table)
        limits = self.limits.each(self.num_outputs)
        return [float(rows[int((side == "above") == (signs[k] > 0)), k]) for k, side, _ in limits]

    @property
    def limit_sensitivities(self) -> list[float]:
        return self.by_limit(-np.asarray(self.limits.signs) * np.asarray(self.boundary.margin_gradient))

    @property
    def threshold_sensitivity(self) -> float | np.ndarray | dict[str, object]:
        slopes, limits = self.limit_sensitivities, self.limits
        if limits.names or limits.far is not None:
            return limits.by_side(slopes, self.num_outputs)
        return np.array(slopes) if limits.is_listed else sum(slopes)

    @cached_property
    def _approximations(self) -> list[_Found]:
        if not self.outcome.answer.probability > 0:
            return []
        with self.numerics():
            starts = boundary.design_points(self.surrogate, self.boundary.failures)
            found = [(u, form.approximate(self.surrogate, u), share) for u, share in starts]
        # If the medians fail, they are the likeliest failure, and FORM's point is the likeliest survival.
        return _merged([(one.u if one.beta > 0 else u, one, share) for u, one, share in found])

    @property
    def design_points(self) -> list[Float[np.ndarray, " d"]]:
        """Of the `regions`, in u."""
        return [u for u, _, _ in self._approximations]

    @cached_property
    def regions(self) -> list[Region]:
        found = self._approximations
        with self.numerics():
            return [self._region(*one) for one in found]

    def _region(self, u: np.ndarray, found: form.Approximation, share: float) -> Region:
        x, fields = np.asarray(to_physical(self.joint, u), float), self.joint.fields
        point = self.outcome.problem.values(x)
        return Region(
            x=x,
            point={name: value if np.ndim(value) else float(value) for name, value in point.items()},
            distance=float(np.linalg.norm(u)),
            share=share,
            alphas={
                self.names[i]: fields[i].alpha(found.alphas[columns])
                if i in fields
                else float(found.alphas[columns[0]])
                for i, columns in self.joint.axes.items()
            },
            form_probability=found.form,
            sorm_probability=found.sorm,
        )

    @cached_property
    def sobol_indices(self) -> dict[str, dict[str, float]]:
        """Inputs that depend on each other count as one, under their names joined by commas."""
        answer, axes, groups = self.outcome.answer, self.joint.axes, self.joint.groups
        if not (answer.saw_failure and 0 < answer.probability < 1):
            raise ValueError("There are no Sobol' indices, since the run did not find both failures and survivals.")
        columns = np.arange(self.fitted.data.u.shape[1])
        marks = np.array([np.isin(columns, [k for i in group for k in axes[i]]) for group in groups])
        with self.numerics():
            found = sobol.sobol_indices(self.surrogate, self.fitted.mixture, answer.probability, marks, _SEED)
        names = [", ".join(self.names[i] for i in group) for group in groups]
        return {kind: dict(zip(names, values.tolist(), strict=True)) for kind, values in found._asdict().items()}

    @cached_property
    def sensitivities(self) -> dict[str, dict[str, float]]:
        """A Given and a fit have no parameters, and so no derivatives."""
        joint, slopes = self.joint, dict[int, Any]()
        with self.numerics():
            entries = boundary.parameter_gradient(joint, self.boundary).entries
            if joint.fields:
                rows = own_flux(joint, self.boundary).values()
                flux: Any = np.array([np.zeros(NUM_KNOTS) if row is None else row for row in rows])
                by_field = boundary.parameter_gradient(self.apart, self.boundary._replace(flux=flux)).entries
                slopes = {i: by_field[i] for i in joint.fields}
        found = {i: {} if i in joint.givens else parameters_of(slopes.get(i, entries[i])) for i in joint.axes}
        return {self.names[i]: {name: float(slope) for name, slope in row.items()} for i, row in found.items()}

    @cached_property
    def leave_one_out(self) -> LeaveOneOut:
        with self.numerics():
            margins, errors = (np.asarray(table)[:, : self.num_outputs] for table in gp.cross_validate(self.surrogate))
        used = gp.learnt_rows(self.fitted)
        return LeaveOneOut(
            actual=np.asarray(self.fitted.data.outputs)[used],
            predicted=self.limits.outputs(margins[used]),
            errors=np.asarray(self.limits.signs) * errors[used],
        )

    def predict(self, x: ArrayLike) -> tuple[Float[np.ndarray, "... outputs"], Float[np.ndarray, "... outputs"]]:
        """Each output and its deviation."""
        found = self._at(x, lambda u: gp.margins(self.surrogate, u))
        mean, std = np.moveaxis(found[..., : self.num_outputs, :], -1, 0)
        return self.limits.outputs(mean), std

    def soft_failure(self, x: ArrayLike) -> np.ndarray:
        return self._at(x, lambda u: _soft_failure(self.surrogate, u))

    def density(self, proposal: Mixture | Kde, x: ArrayLike) -> np.ndarray:
        return self._at(x, lambda u: _physical_density(self.joint, proposal, u), outside=0.0)

    def _at(self, x: ArrayLike, function: Callable[[np.ndarray], Array], outside: float = math.nan) -> np.ndarray:
        """Apply a function of u at physical points; it is ``outside`` beyond the inputs' support."""
        x = np.asarray(x, dtype=float)
        if x.ndim == 0 or x.shape[-1] != len(self.names):
            raise ValueError(f"x must have {len(self.names)} columns, one for each input, not shape {x.shape}.")
        with self.numerics():
            u = np.asarray(to_normal(self.joint, x.reshape(-1, x.shape[-1])))
            values = np.array(function(np.nan_to_num(u)))
        values[~np.isfinite(u).all(axis=1)] = outside
        return values.reshape(x.shape[:-1] + values.shape[1:])


def _merged(found: list[_Found]) -> list[_Found]:
    """Starts that lie apart, as along a ridge, may lead FORM to one design point."""
    kept: list[_Found] = []
    for u, one, share in found:
        same = [k for k, (other, *_) in enumerate(kept) if np.linalg.norm(u - other) < _SAME_POINT]
        if same and one.form is not None:
            kept[same[0]] = (*kept[same[0]][:2], kept[same[0]][2] + share)
        else:
            kept.append((u, one, share))
    return sorted(kept, key=lambda item: -item[2])


@compiled()
def _soft_failure(surrogate: Surrogate, u: Array) -> Float[Array, " m"]:
    return normal_cdf(-surrogate.score(u))


@compiled()
def _physical_density(joint: Joint, proposal: Mixture | Kde, u: Array) -> Float[Array, " m"]:
    return jnp.exp(proposal.log_density(u) - log_normal_density(u) + log_density(joint, u))
