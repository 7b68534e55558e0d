"""Distributions made from others: by truncation, or from a frozen SciPy distribution."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from . import checks as check
from . import special
from .distributions import Distribution, parameters_of

# Cubic pieces of this width reproduce a smooth quantile function to about eight digits.
_SPACING = 1 / 128
_REACH = 12.0
_KNOTS = np.arange(-_REACH, _REACH + _SPACING / 2, _SPACING)
# No float64 holds the normal tail past this score.
_FARTHEST_SCORE = 37.0


class Truncated(Distribution):
    """``Truncated(distribution, lower=, upper=)``: a distribution conditioned on an interval.

    Either bound may be left out. The parameters of ``distribution`` are those before truncation.
    """

    distribution: Distribution
    lower: Any
    upper: Any

    def __init__(self, distribution: Any, *, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        distribution = as_distribution("Truncated's distribution", distribution)
        if lower is None and upper is None:
            raise TypeError("Truncated needs lower, upper or both.")
        self._set(distribution=distribution, lower=_bound("lower", lower), upper=_bound("upper", upper))
        if lower is not None and upper is not None:
            check.ordered(lower, upper)
        if not check.is_traced(self):
            with jax.ensure_compile_time_eval(), jax.enable_x64():
                if not _kept_mass(self) > 1e-200:
                    raise ValueError(f"lower={lower} and upper={upper} leave {distribution} no probability.")

    def _score_of(self, bound: Array | None, default: float) -> Array:
        if bound is None:
            return jnp.asarray(default)
        # A bound outside the support has no effect, and must not leak a NaN gradient.
        inside = jnp.abs(self.distribution.to_normal(bound)) < _FARTHEST_SCORE
        fixed = jax.lax.stop_gradient(self.distribution.to_normal(bound))
        score = self.distribution.to_normal(jnp.where(inside, bound, self.distribution.from_normal(0.0)))
        return jnp.where(inside, score, jnp.sign(fixed) * _FARTHEST_SCORE)

    def scores(self) -> tuple[Array, Array]:
        return self._score_of(self.lower, -_FARTHEST_SCORE), self._score_of(self.upper, _FARTHEST_SCORE)

    def _from_normal(self, u: Array) -> Array:
        a, b = self.scores()
        mass = _mass_between(a, b)
        below = special.normal_cdf(a) + mass * special.normal_cdf(u)
        above = special.normal_cdf(-b) + mass * special.normal_cdf(-u)
        x = self.distribution.from_normal(special.normal_score(below, above))
        return jnp.clip(x, self.lower, self.upper)

    def _to_normal(self, x: Array) -> Array:
        a, b = self.scores()
        score = jnp.clip(self.distribution.to_normal(x), a, b)
        mass = _mass_between(a, b)
        return special.normal_score(_mass_between(a, score) / mass, _mass_between(score, b) / mass)

    def _parameters(self) -> dict[str, Any]:
        inner = parameters_of(self.distribution)
        bounds = {"lower": self.lower, "upper": self.upper}
        return inner | {
            f"truncated_{name}" if name in inner else name: bound for name, bound in bounds.items() if bound is not None
        }

    def __repr__(self) -> str:
        return f"Truncated({self.distribution!r}, lower={self.lower!r}, upper={self.upper!r})"


def _bound(name: str, value: Any) -> Any:
    if value is None:
        return None
    value = check.number(f"Truncated's {name}", value, allow_infinite=True)
    return None if not check.is_traced(value) and math.isinf(value) else value


def _mass_between(a: Array, b: Array) -> Array:
    cdf = special.normal_cdf
    return jnp.where(a > 0, cdf(-a) - cdf(-b), cdf(b) - cdf(a))


@jax.jit
def _kept_mass(truncated: Truncated) -> Array:
    return _mass_between(*truncated.scores())


class Tabulated(Distribution):
    """A frozen ``scipy.stats`` distribution as a table of quantiles, which jit can use.

    ``loc`` and ``scale`` act exactly. The shape parameters act to first order about the values
    that SciPy was given, which is what a gradient needs.
    """

    _static = ("family",)
    family: str
    parameters: dict[str, Any]
    shapes: dict[str, tuple[Any, Any]]  # name: (its tabulated value, the table's derivative in it)
    table: Any  # (knots, 2): the standard form's quantile and its rise over one spacing

    def __init__(self, frozen: Any) -> None:
        family = frozen.dist
        names = [name.strip() for name in (family.shapes or "").split(",") if name]
        given = (
            {"loc": 0.0, "scale": 1.0} | dict(zip([*names, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
        )
        parameters = {
            name: check.number(f"{family.name}'s {name}", v, allow_infinite=True) for name, v in given.items()
        }
        if np.isnan(frozen.support()).any():
            raise ValueError(f"SciPy's {family.name} does not accept the parameters {parameters}.")
        values = {name: parameters[name] for name in names}
        table = _quantile_table(family, values)
        shapes = {}
        for name, value in values.items():
            if math.isinf(value):
                del parameters[name]
                continue
            step = 1e-6 * (abs(value) or 1.0)
            if np.isnan(family(**values | {name: value + step}).support()).any():
                step = -step  # The shape is at the top of its range.
            change = (_quantile_table(family, values | {name: value + step}) - table) / step
            shapes[name] = (value, np.nan_to_num(change, posinf=0, neginf=0))
        self._set(family=family.name, parameters=parameters, shapes=shapes, table=table)

    def _standard(self, u: Array) -> Array:
        table = jnp.asarray(self.table)
        for name, (value, change) in self.shapes.items():
            table += (self.parameters[name] - value) * change
        position = (jnp.clip(u, -_REACH, _REACH) + _REACH) / _SPACING
        knot = jnp.clip(position.astype(int), 0, len(_KNOTS) - 2)
        return special.hermite(table[knot, 0], table[knot, 1], table[knot + 1, 0], table[knot + 1, 1], position - knot)

    def _from_normal(self, u: Array) -> Array:
        return self.parameters["loc"] + self.parameters["scale"] * self._standard(u)

    def _to_normal(self, x: Array) -> Array:
        standard = (x - self.parameters["loc"]) / self.parameters["scale"]
        u = special.solve_increasing(self._standard, standard, -_REACH, _REACH)
        return jnp.where(standard < self.table[0, 0], -jnp.inf, jnp.where(standard > self.table[-1, 0], jnp.inf, u))

    def _parameters(self) -> dict[str, Any]:
        return dict(self.parameters)

    def __repr__(self) -> str:
        return f"scipy.stats.{self.family}({', '.join(f'{k}={v!r}' for k, v in self.parameters.items())})"


def _quantile_table(family: Any, shapes: dict[str, float]) -> np.ndarray:
    from scipy.special import ndtr

    frozen, tail = family(**shapes), ndtr(-np.abs(_KNOTS))
    middle = len(_KNOTS) // 2
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy complains of tails that it cannot resolve.
        x = np.concatenate([frozen.ppf(tail[:middle]), frozen.isf(tail[middle:])])
        # Such tails are held at their last good quantile.
        x[~np.isfinite(x)] = np.nan
        x[middle:] = np.fmax.accumulate(x[middle:])
        x[middle::-1] = np.fmin.accumulate(x[middle::-1])
        slope = _SPACING * np.exp(-(_KNOTS**2) / 2 - frozen.logpdf(x)) / math.sqrt(2 * math.pi)
    # A cubic piece is monotone if neither end's slope passes three times its rise.
    rise = np.diff(x)
    limit = 3 * np.minimum(np.append(rise, rise[-1]), np.insert(rise, 0, rise[0]))
    return np.stack([x, np.fmin(slope, limit)], axis=1)


def as_distribution(name: str, value: Any) -> Distribution:
    if isinstance(value, Distribution):
        return value
    if hasattr(getattr(value, "dist", None), "pdf"):
        return Tabulated(value)
    raise TypeError(
        f"{name} must be a distribution such as Normal(mean=0, std=1), a frozen continuous "
        f"scipy.stats distribution such as scipy.stats.t(5), or a number; not {value!r}."
    )
