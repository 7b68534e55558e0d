"""The surrogate of a whole system: a GP for each output, joined by cut sets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.pytree import each, in_chunks
from .._problem.chart import Chart
from .model import Prior
from .posterior import Posterior


def system_margin(cut_sets: Bool[Array, "sets k"], margins: Float[Array, "k m"]) -> Float[Array, " m"]:
    """The system fails when all the components of some cut set do."""
    if cut_sets.shape == (1, 1):
        return margins[0]
    return jnp.min(jnp.max(jnp.where(cut_sets[:, :, None], margins, -jnp.inf), axis=1), axis=0)


class Surrogate(NamedTuple):
    """Its components are the outputs, and last, if it is modelled, whether the solver answers at all."""

    chart: Chart
    prior: Prior
    cut_sets: Bool[Array, "sets outputs"]
    posteriors: Posterior  # stacked over components
    units: Float[Array, " k"]  # each margin is divided by its typical size
    widths: Float[Array, " k"]  # the largest warped margin that is safe
    inflation: Float[Array, " k"]  # on the deviations, from out-of-sample errors
    rounding: Float[Array, " k"]  # half the output's last digit, warped, if outputs tie on the threshold
    crash_reading: Int[Array, ""] | np.int32  # +1 counts a crash as a failure, -1 as safe, 0 looks past it
    crashes_have_region: Bool[Array, ""]  # or else they come at random, as when a licence server drops runs

    @property
    def models_crashes(self) -> bool:
        return self.units.shape[-1] > self.cut_sets.shape[-1]

    @property
    def _chunk(self) -> int:
        """Query points at a time, so that their covariances with the data stay in cache."""
        return max(512, 2**18 // self.posteriors.weights.shape[-1])

    def reading(self, crash_reading: int) -> "Surrogate":
        return self._replace(crash_reading=np.int32(crash_reading))

    def latent(self, u: Float[Array, "m d"]) -> tuple[Float[Array, "k m"], Float[Array, "k m"]]:
        """Each GP's mean and deviation."""
        mean, std = each(lambda gp: in_chunks(gp.mean_and_std, gp.locate(self.chart, u), self._chunk), self.posteriors)
        return mean, std * self.inflation[:, None]

    def latent_means(self, u: Float[Array, "m d"]) -> Float[Array, "k m"]:
        return each(lambda gp: in_chunks(gp.mean, gp.locate(self.chart, u), self._chunk), self.posteriors)

    def folded(self, latent: Float[Array, "k m"]) -> Float[Array, "k m"]:
        """The margin to the nearer limit, so that both limits of an output share its GP."""
        return jnp.minimum(latent, self.widths[:, None] - latent)

    def components(self, u: Float[Array, "m d"]) -> tuple[Float[Array, "k m"], Float[Array, "k m"]]:
        """Each component's mean margin, and its deviation."""
        mean, std = self.latent(u)
        return self.folded(mean), std

    def combine(self, values: Float[Array, "k m"]) -> Float[Array, " m"]:
        """Reduce any quantity with the components' signs to one with the system's sign."""
        if not self.models_crashes:
            return system_margin(self.cut_sets, values)
        margin, crash = system_margin(self.cut_sets, values[:-1]), values[-1]
        read = jnp.where(self.crash_reading > 0, jnp.minimum(margin, crash), jnp.maximum(margin, -crash))
        return jnp.where((self.crash_reading == 0) | ~self.crashes_have_region, margin, read)

    def mean(self, u: Float[Array, "m d"]) -> Float[Array, " m"]:
        return self.combine(self.folded(self.latent_means(u)))

    def score(self, u: Float[Array, "m d"]) -> Float[Array, " m"]:
        """z, the deciding component's mean over its deviation. The paper's pi is Phi(-z)."""
        mean, std = self.components(u)
        return self.combine(mean / std)

    def correlation(self, u: Float[Array, "m d"], scores: Float[Array, "k m"]) -> Float[Array, "m m"]:
        """The posterior correlation of the system's margin, given the components' ``scores``.

        Two points are correlated only if the same component decides both.
        """
        matrices = each(lambda gp: gp.correlation(gp.locate(self.chart, u)), self.posteriors)
        if len(matrices) == 1:
            return matrices[0]
        deciding = jnp.argmin(jnp.abs(jnp.abs(scores) - jnp.abs(self.combine(scores))), axis=0)
        decides = jax.nn.one_hot(deciding, len(matrices), axis=0)
        return jnp.sum(matrices * decides[:, :, None] * decides[:, None, :], axis=0)
