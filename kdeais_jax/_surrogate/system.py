"""The surrogate of a whole system: a GP for each component, joined by cut sets."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.joint import Chart
from .._pytree import each, in_chunks
from .crashes import CrashModel
from .posterior import Posterior


def system_margin(cut_sets: Array, margins: Array) -> Array:
    """(components, m) to (m,). The system fails when all the components of some cut set do."""
    if cut_sets.shape == (1, 1):
        return margins[0]
    return jnp.min(jnp.max(jnp.where(cut_sets[:, :, None], margins, -jnp.inf), axis=1), axis=0)


class Surrogate(NamedTuple):
    chart: Chart
    cut_sets: Array  # (sets, components), boolean
    units: Array  # (components,) each margin is divided by its typical size
    posteriors: Posterior  # stacked over components
    inflation: Array  # (components,) on the deviations, from out-of-sample errors
    rounding: Array  # (components,) half the output's last digit, warped, if outputs tie on the threshold
    crashes: CrashModel | None
    crash_reading: Any  # +1 counts a crash as a failure, -1 as safe, 0 looks past it

    @property
    def _chunk(self) -> int:
        """Query points at a time, so that their covariances with the data stay in cache."""
        return max(512, 2**18 // self.posteriors.weights.shape[-1])

    def reading(self, crash_reading: int) -> "Surrogate":
        return self._replace(crash_reading=np.int32(crash_reading))

    def component_means(self, u: Array) -> Array:
        """(components, m), with the crash model's latent function last if there is one."""
        means = each(lambda gp: in_chunks(gp.mean, gp.locate(self.chart, u), self._chunk), self.posteriors)
        if self.crashes is None:
            return means
        return jnp.vstack([means, in_chunks(self.crashes.mean_and_std, u, self._chunk)[0]])

    def components(self, u: Array) -> tuple[Array, Array]:
        """Means as in `component_means`, and their deviations."""
        mean, std = each(lambda gp: in_chunks(gp.mean_and_std, gp.locate(self.chart, u), self._chunk), self.posteriors)
        std *= self.inflation[:, None]
        if self.crashes is None:
            return mean, std
        crash_mean, crash_std = in_chunks(self.crashes.mean_and_std, u, self._chunk)
        return jnp.vstack([mean, crash_mean]), jnp.vstack([std, crash_std])

    def combine(self, values: Array) -> Array:
        """Reduce any quantity with the components' signs to one with the system's sign."""
        if self.crashes is None:
            return system_margin(self.cut_sets, values)
        margin, crash = system_margin(self.cut_sets, values[:-1]), values[-1]
        read = jnp.where(self.crash_reading > 0, jnp.minimum(margin, crash), jnp.maximum(margin, -crash))
        return jnp.where(self.crash_reading == 0, margin, read)

    def mean(self, u: Array) -> Array:
        return self.combine(self.component_means(u))

    def score(self, u: Array) -> Array:
        """z, the deciding component's mean over its deviation. The paper's pi is Phi(-z)."""
        mean, std = self.components(u)
        return self.combine(mean / std)

    def correlation(self, u: Array, scores: Array) -> Array:
        """The posterior correlation of the system's margin, given the components' ``scores``.

        Two points are correlated only if the same component decides both.
        """
        matrices = each(lambda gp: gp.correlation(gp.locate(self.chart, u)), self.posteriors)
        if self.crashes is not None:
            matrices = jnp.concatenate([matrices, self.crashes.correlation(u)[None]])
        if len(matrices) == 1:
            return matrices[0]
        deciding = jnp.argmin(jnp.abs(jnp.abs(scores) - jnp.abs(self.combine(scores))), axis=0)
        decides = jax.nn.one_hot(deciding, len(matrices), axis=0)
        return jnp.sum(matrices * decides[:, :, None] * decides[:, None, :], axis=0)
