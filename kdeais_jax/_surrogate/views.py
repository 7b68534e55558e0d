"""One surrogate, learnt on a family's reference problem, as each member of the family sees it.

A view is an ordinary `Surrogate` over the member's own u, so all that serves one problem serves it too.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from .._jax.compiling import compiled
from .._jax.pytree import take
from .._problem.chart import Chart, chart_of
from .._problem.family import Family
from .._problem.joint import NUM_KNOTS, REACH, knots
from .outputs import Kind
from .posterior import Posterior
from .system import Home, Surrogate

# A limit within this share of a step of a rounded value is on it.
_ON_STEP = 1e-3


class Lens(NamedTuple):
    """How one member differs from the reference."""

    chart: Chart
    sources: Int[Array, " axes"]  # as in `Home`
    scores: Float[Array, "axes knots"]
    rises: Float[Array, " outputs"]  # the reference's margin at the member's limit
    widths: Float[Array, " outputs"]


class Focus(NamedTuple):
    """The outputs that count, and how they combine."""

    outputs: Int[Array | np.ndarray, " k"]
    cut_sets: Bool[Array | np.ndarray, "sets k"]


@compiled("count")
def lens_at(family: Family, position: Float[Array, " p"], count: int) -> Lens:
    """For a solver with ``count`` outputs."""
    (joint, limits), (home, outermost) = family.at(position), family.reference

    def scores(column: int) -> Array:
        if column in family.moving:
            return home.entries[column].to_normal(joint.entries[column].from_normal(knots()))
        if column in joint.random:
            return jnp.asarray(knots())
        return jnp.full(NUM_KNOTS, home.entries[column].to_normal(joint.entries[column]))

    return Lens(
        chart=chart_of(joint),
        sources=jnp.array([joint.random.index(i) if i in joint.random else 0 for i in home.random], jnp.int32),
        scores=jnp.clip(jnp.stack([scores(column) for column in home.random]), -REACH, REACH),
        rises=jnp.zeros(count) + outermost.margins(limits.threshold),
        widths=jnp.zeros(count) + limits.widths(count),
    )


@compiled()
def view(surrogate: Surrogate, lens: Lens, focus: Focus) -> Surrogate:
    rows, rises, widths = focus.outputs, lens.rises[focus.outputs], lens.widths[focus.outputs]
    if surrogate.models_crashes:
        rows, rises, widths = jnp.append(rows, -1), jnp.append(rises, 0), jnp.append(widths, jnp.inf)
    posteriors, kinds, widths = jax.vmap(_moved)(*take((surrogate.posteriors, surrogate.kinds), rows), rises, widths)
    return surrogate._replace(
        chart=lens.chart,
        home=Home(chart=surrogate.chart, sources=lens.sources, scores=lens.scores),
        cut_sets=jnp.asarray(focus.cut_sets),
        posteriors=posteriors,
        kinds=kinds,
        widths=widths,
        inflation=surrogate.inflation[rows],
        log_tails=surrogate.log_tails[rows],
    )


def _moved(gp: Posterior, kind: Kind, rise: Scalar, width: Scalar) -> tuple[Posterior, Kind, Scalar]:
    """The same GP, of the margin to another limit. A warp that is moved along differs only by a constant."""
    is_open = jnp.isinf(width)
    limits = jnp.stack([rise, rise + jnp.where(is_open, 0, width)]) - kind.shift
    # Between rounded values a limit lies midway. It keeps its slope, which says which way the next step is.
    steps = limits / jnp.where(kind.step > 0, kind.step, 1)
    midway = kind.step * jnp.stack([jnp.ceil(steps[0] - 0.5 - _ON_STEP), jnp.floor(steps[1] + 0.5 + _ON_STEP)])
    limits += jax.lax.stop_gradient(jnp.where(kind.step > 0, midway - limits, 0))
    low, high = limits / kind.unit
    warp = eqx.tree_at(lambda warp: warp.centre, gp.model.warp, replace_fn=lambda centre: centre - low)
    moved = gp._replace(
        model=eqx.tree_at(lambda model: model.warp, gp.model, warp),
        sites=gp.sites._replace(margin=gp.sites.margin - low),
        level=gp.level - gp.model.warp(low),
    )
    kind = kind._replace(shift=kind.shift + limits[0] - rise, width=jnp.where(is_open, jnp.inf, high - low))
    return moved, kind, jnp.where(is_open, jnp.inf, warp(high - low))


@compiled("with_scatter")
def forecast(
    surrogate: Surrogate, u: Float[Array, "m d"], deviations: float, with_scatter: bool = True
) -> Float[Array, "3 m k"]:
    """Each margin, in the solver's units: so many deviations below the mean, at the mean, and above it."""
    latent, kinds = surrogate.latent(u), surrogate.kinds
    values = latent.mean + jnp.array([-1, 0, 1])[:, None, None] * deviations * (
        latent.std() if with_scatter else latent.doubt
    )
    margins = jax.vmap(lambda warp, rows: warp.inverse(rows), (0, 1), 2)(surrogate.posteriors.model.warp, values)
    return margins * kinds.unit + kinds.shift
