"""What one iteration hands to the next. Buffers are padded, so that shapes stay fixed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._compile import compiled
from .._proposal.mixture import Mixture
from .._surrogate.system import Surrogate, system_margin

# Padding to the budget from the start would waste most of the work, and each capacity costs a
# compilation. Most runs end within the first.
_CAPACITIES = (64, 160, 320, 512, 768, 1024)


def capacity_for(count: int, budget: int) -> int:
    """The buffer size that holds ``count`` evaluations."""
    for capacity in _CAPACITIES:
        if count <= capacity:
            # Close to the budget, one more size is not worth compiling.
            return budget if capacity >= 512 and count <= budget <= 1.1 * capacity else capacity
    return min(-(-count // 512) * 512, max(budget, count))


class Data(NamedTuple):
    """Every evaluation so far, in the first ``size`` rows."""

    u: Array  # (n, d)
    outputs: Array  # (n, components) of g; not finite where the solver gave no answer
    margins: Array  # (n, components); negative where a component fails
    foreseen: Array  # (n,) the score z that the surrogate gave each point before it saw it
    size: Array

    @property
    def evaluated(self) -> Array:
        return jnp.arange(len(self.u)) < self.size

    @property
    def answered(self) -> Array:
        return self.evaluated & jnp.isfinite(self.margins).all(axis=1)

    @property
    def crashed(self) -> Array:
        return self.evaluated & ~self.answered

    def failed(self, surrogate: Surrogate) -> Array:
        """The points that are known to fail."""
        fails = self.answered & (system_margin(surrogate.cut_sets, self.margins.T) < 0)
        return fails | (self.crashed & (surrogate.crash_reading > 0))


class State(NamedTuple):
    data: Data
    surrogate: Surrogate
    mixture: Mixture  # integrates the surrogate's failure region
    memory: Any  # what the method keeps besides
    history: dict[str, Array]  # each estimate, at the row of the last evaluation behind it
    iteration: Array  # batches observed
    finished: Array  # whether the stopping rule is met

    @property
    def num_evaluations(self) -> Array:
        return self.data.size

    @property
    def probability(self) -> Array:
        """The running estimate. The result integrates the surrogate more finely."""
        return jnp.take_along_axis(self.history["probability"], self.data.size[..., None] - 1, axis=-1)[..., 0]


@compiled()
def record(
    data: Data, iteration: Array, u: Array, outputs: Array, margins: Array, budget: Any
) -> tuple[Data, Array, Array]:
    """Append a batch, as far as the budget goes. Also returns its rows, and the next iteration."""
    rows = data.size + jnp.arange(len(u), dtype=jnp.int32)
    rows = jnp.where(rows < budget, rows, len(data.u))
    old, new = (data.u, data.outputs, data.margins), (u, outputs, margins)
    u, outputs, margins = (a.at[rows].set(b.astype(a.dtype), mode="drop") for a, b in zip(old, new, strict=True))
    count = jnp.minimum(data.size + len(rows), budget).astype(jnp.int32)
    return Data(u, outputs, margins, data.foreseen, count), rows, iteration + 1


@compiled()
def remember(history: dict[str, Array], count: Array, estimates: dict[str, Any]) -> dict[str, Array]:
    return jax.tree.map(lambda column, value: column.at[count - 1].set(value), history, estimates)
