"""Each random input as a table of quantiles, so that describing and drawing it compiles one program and no more."""

import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..._jax.compiling import compiled, numerics
from ..._problem.discrete import Discrete, centres_of, cuts_of
from ..._problem.joint import Joint
from ..._problem.table import knots
from ..text.choices import Choices
from .run import Analysis

# If more of an input's variance than this lies beyond six deviations, it has none to speak of.
_WILD_SHARE = 0.05
# Past this score a bounded input's quantiles are all one number, and say nothing of the score.
_FARTHEST = 7.0


@dataclass(frozen=True)
class Marginal:
    values: Float[np.ndarray, " knots"]
    stretch: Float[np.ndarray, " knots"]  # the slope of the values in the normal score

    def at(self, scores: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(scores), knots(), self.values)

    def scores(self, x: ArrayLike) -> np.ndarray:
        kept = np.abs(knots()) <= _FARTHEST
        return np.interp(np.asarray(x), self.values[kept], knots()[kept])

    def nearest(self, x: ArrayLike) -> np.ndarray:
        """The value that stands for each place along an axis."""
        return np.asarray(x)

    def span(self, low: float, high: float) -> tuple[float, float]:
        """The ends of an axis that shows these values, and all between."""
        return low, high

    @property
    def bulk(self) -> np.ndarray:
        """The quantiles at 5%, 50% and 95%."""
        return self.at([-1.6448536, 0, 1.6448536])

    @property
    def spread(self) -> float:
        """Half the range from 16% to 84%."""
        return float(self.at(1) - self.at(-1)) / 2

    @functools.cached_property
    def centre_and_deviation(self) -> tuple[float, float]:
        """The moments, or for a tail too heavy to have them, the median and the `spread`."""
        weights = np.exp(-(knots() ** 2) / 2)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = np.average(self.values, weights=weights)
            terms = weights * (self.values - mean) ** 2 / weights.sum()
        if np.isfinite(terms.sum()) and terms[np.abs(knots()) > 6].sum() <= _WILD_SHARE * terms.sum():
            return float(mean), math.sqrt(terms.sum())
        return float(self.at(0)), self.spread


@dataclass(frozen=True)
class DiscreteMarginal(Marginal):
    """A discrete input. Each value has the score of the middle of its probability."""

    law: Discrete

    def at(self, scores: ArrayLike) -> np.ndarray:
        return self.law.values[np.searchsorted(cuts_of(self.law)[1:-1], np.asarray(scores), side="right")]

    def scores(self, x: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(x), self.law.values, centres_of(self.law))

    def nearest(self, x: ArrayLike) -> np.ndarray:
        values = self.law.values
        return values[np.searchsorted((values[1:] + values[:-1]) / 2, np.asarray(x))]

    def span(self, low: float, high: float) -> tuple[float, float]:
        values = self.law.values
        reach = np.diff(values[(values >= low) & (values <= high)]).min(initial=(high - low) or 1) / 2
        return low - reach, high + reach


def marginals(run: Analysis) -> dict[int, Marginal]:
    """By the place of each random input. A field's is that at one point."""
    with numerics("float64"):
        values, stretch = (np.asarray(table).T for table in _quantiles(run.apart))
    return {
        i: DiscreteMarginal(values[k], stretch[k], law)
        if isinstance(law, Discrete) and i not in run.joint.fields
        else Marginal(values[k], stretch[k])
        for k, (i, law) in enumerate(zip(run.apart.random, run.apart.marginals, strict=True))
    }


def choices_of(run: Analysis) -> dict[str, Choices]:
    return {
        name: Choices.of(law.values, law.probabilities)
        for name, law in zip(run.names, run.joint.entries, strict=True)
        if isinstance(law, Discrete)
    }


@compiled()
def _quantiles(joint: Joint) -> tuple[Float[Array, "knots d"], Float[Array, "knots d"]]:
    scores = np.outer(knots(), np.ones(len(joint.random)))
    return jax.jvp(functools.partial(joint.by_column, "from_normal"), (jnp.asarray(scores),), (jnp.ones(scores.shape),))
