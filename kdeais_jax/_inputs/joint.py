"""The joint law of the inputs, and the smooth coordinates in which the surrogate sees them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _checks as check
from .._compile import compiled
from .._pytree import Node
from . import nataf, special
from .adapters import as_distribution
from .distributions import Distribution

# The mixture's covariances and the length scales grow with the inputs; past this nothing is tested.
MAX_INPUTS = 200
# Normal scores are tabulated out to here; the mass beyond is 2e-33.
REACH = 12.0
_SPACING = 1 / 32
NUM_KNOTS = round(2 * REACH / _SPACING) + 1


def knots() -> np.ndarray:
    """A new array each time: JAX keeps the precision at which it first saw a constant."""
    return np.linspace(-REACH, REACH, NUM_KNOTS)


class Joint(Node):
    """Marginals, constants and a Gaussian copula. It holds no names, so like problems share code.

    u has one independent standard normal for each random input; x also has the constants.
    """

    entries: tuple[Any, ...]
    correlation: Any

    def __init__(self, inputs: Mapping[str, Any], correlation: Any) -> None:
        check.whole("The number of inputs", len(inputs), 1, MAX_INPUTS)
        entries = tuple(_as_entry(f"inputs[{name!r}]", value) for name, value in inputs.items())
        self._set(entries=entries, correlation=None)
        if not self.marginals:
            raise ValueError("inputs must hold at least one distribution: these are all constants.")
        if correlation is not None:
            names = list(inputs)
            marginals = [entry if isinstance(entry, Distribution) else None for entry in entries]
            self._set(correlation=nataf.checked_correlation(correlation, names, marginals))
            if self.correlation is not None and not check.is_traced(entries):
                nataf.require_attainable(self.marginals, self.correlation, [names[i] for i in self.random])

    @property
    def random(self) -> list[int]:
        """The columns of x that are not constants."""
        return [i for i, entry in enumerate(self.entries) if isinstance(entry, Distribution)]

    @property
    def marginals(self) -> tuple[Distribution, ...]:
        return tuple(self.entries[i] for i in self.random)

    def factor(self) -> Array | None:
        """The Cholesky factor that correlates u, if the inputs are dependent."""
        if self.correlation is None:
            return None
        return jnp.linalg.cholesky(nataf.copula_correlation(self.marginals, self.correlation)[0])

    def by_column(self, method: str, values: Array) -> Array:
        """Apply each marginal's ``method`` to its column, tracing each family only once."""
        families: dict[Any, list[int]] = {}
        marginals = self.marginals
        for i, marginal in enumerate(marginals):
            families.setdefault(jax.tree.structure(marginal), []).append(i)
        result = jnp.zeros(values.shape)
        for columns in families.values():
            stacked = jax.tree.map(lambda *leaves: jnp.array(leaves, float), *(marginals[i] for i in columns))
            mapped = jax.vmap(lambda m, column: getattr(m, method)(column), (0, -1), -1)
            result = result.at[..., np.array(columns)].set(mapped(stacked, values[..., np.array(columns)]))
        return result


def _as_entry(name: str, value: Any) -> Any:
    if isinstance(value, int | float | np.number | np.ndarray | jax.Array):
        return check.number(name, value)
    return as_distribution(name, value)


def correlate(factor: Array | None, u: Array) -> Array:
    """Each input's own normal score."""
    return u if factor is None else jnp.matmul(u, factor.T, precision="highest")


@compiled()
def to_physical(joint: Joint, u: Array) -> Array:
    """Map (..., random inputs) to (..., all inputs)."""
    random = joint.by_column("from_normal", jnp.clip(correlate(joint.factor(), u), -REACH, REACH))
    if len(joint.random) == len(joint.entries):
        return random
    constants = jnp.array([0.0 if isinstance(entry, Distribution) else entry for entry in joint.entries])
    return jnp.broadcast_to(constants, (*u.shape[:-1], len(constants))).at[..., np.array(joint.random)].set(random)


@compiled()
def to_normal(joint: Joint, x: Array) -> Array:
    """The inverse of `to_physical`. A point outside the support gives a row that is not finite."""
    x = jnp.asarray(x, float)[..., np.array(joint.random)]
    ends = joint.by_column("from_normal", jnp.outer(jnp.array([-REACH, REACH]), jnp.ones(x.shape[-1])))
    # A point on the very edge of a bounded input has an infinite score, but is a fair point.
    scores = jnp.clip(joint.by_column("to_normal", x), -REACH, REACH)
    slack = 8 * jnp.finfo(x.dtype).eps * jnp.abs(x)
    scores = jnp.where((x + slack >= ends[0]) & (x - slack <= ends[1]), scores, jnp.nan)
    factor = joint.factor()
    return correlate(None if factor is None else jnp.linalg.inv(factor), scores)


@compiled()
def describe_marginals(joint: Joint) -> Array:
    """For each random input: mean, std, and the quantiles at 0.1%, 5%, 50%, 95% and 99.9%."""
    scores = np.append(knots(), [-3.090232, -1.644854, 0.0, 1.644854, 3.090232])
    x = joint.by_column("from_normal", jnp.outer(scores, jnp.ones(len(joint.random))))
    weights = np.exp(-(knots() ** 2) / 2) / np.exp(-(knots() ** 2) / 2).sum()
    mean = weights @ x[:NUM_KNOTS]
    return jnp.vstack([mean, jnp.sqrt(weights @ (x[:NUM_KNOTS] - mean) ** 2), x[NUM_KNOTS:]]).T


def log_density(joint: Joint, u: Array) -> Array:
    """The log of the inputs' joint density, at the x that u maps to."""
    factor = joint.factor()
    scores = correlate(factor, u)
    stretch = jax.jvp(lambda z: joint.by_column("from_normal", z), (scores,), (jnp.ones_like(scores),))[1]
    volume = jnp.log(stretch).sum(axis=-1) + (0 if factor is None else jnp.log(jnp.diag(factor)).sum())
    return jax.scipy.stats.norm.logpdf(u).sum(axis=-1) - volume


def knot_position(scores: Array) -> tuple[Array, Array]:
    """The knot below each score, and how far the score is towards the next."""
    position = jnp.clip(scores, -REACH, REACH) / _SPACING
    knot = jnp.minimum(jnp.floor(position), NUM_KNOTS // 2 - 1)
    return knot.astype(jnp.int32) + NUM_KNOTS // 2, position - knot


class Chart(NamedTuple):
    """Two standardised coordinates for each input, as cubic tables over its normal score.

    The first is x itself. The second is log x for a positive input, which makes power laws
    linear, and else tames a heavy tail. Tables make every family of distribution equally cheap,
    and let problems with the same number of inputs share compiled code.
    """

    factor: Array | None
    tables: Array  # (2, inputs, knots, 2): the value, and its rise over one spacing

    @property
    def dimension(self) -> int:
        return self.tables.shape[-3]

    def coordinates(self, u: Array, blend: Any = 0.0) -> Array:
        """``1 - blend`` of the first coordinate and ``blend`` of the second."""
        knot, fraction = knot_position(correlate(self.factor, u))
        row = 2 * (knot + NUM_KNOTS * jnp.arange(self.dimension, dtype=jnp.int32))

        def look_up(offset: int) -> Array:
            first, second = (table.reshape(-1).at[row + offset].get(mode="promise_in_bounds") for table in self.tables)
            return first + blend * (second - first)

        return special.hermite(look_up(0), look_up(1), look_up(2), look_up(3), fraction)


@compiled()
def chart_of(joint: Joint) -> Chart:
    scores = jnp.outer(knots(), jnp.ones(len(joint.random)))
    x = joint.by_column("from_normal", scores)
    middle, step = NUM_KNOTS // 2, round(1 / _SPACING)

    def standardised(values: Array) -> Array:
        # Quantiles, since a heavy tail may have no moments.
        return (values - values[middle]) / ((values[middle + step] - values[middle - step]) / 2)

    plain = jnp.clip(standardised(x), -1e12, 1e12)
    tamed = jnp.where(x[0] > 0, jnp.log(x / x[middle]), jnp.where(plain[-1] - plain[0] > 2 * REACH, scores, plain))
    values = jnp.stack([plain, standardised(tamed)]).transpose(0, 2, 1)
    padded = jnp.pad(values, ((0, 0), (0, 0), (2, 2)), mode="reflect", reflect_type="odd")
    slopes = (8 * (padded[..., 3:-1] - padded[..., 1:-3]) - (padded[..., 4:] - padded[..., :-4])) / 12
    return Chart(joint.factor(), jnp.stack([values, slopes], axis=-1))
