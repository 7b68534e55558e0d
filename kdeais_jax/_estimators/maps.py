"""Every entry of an array, from the kernel that was fitted to those that matter. This runs on the host."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._jax import random
from .._problem.limits import Limits
from .._proposal.mixture import Mixture, fit_mixture, weighted_sample
from .._proposal.particles import plausible_failures, slopes_at
from .._proposal.sampling import resample
from .._surrogate.data import Data
from .._surrogate.entries import Scaling
from .._surrogate.likelihoods import Incomplete
from .._surrogate.posterior import Factors, Posterior, condition
from .._surrogate.system import Surrogate
from .integration import REPLICATE_SIZE

_NUM_PARTICLES = 1024
# A map takes up to this many lattices, and fewer if their points times the entries would pass the second number.
_MOST_REPLICATES, _MOST_WORK = 64, 2**29
# Predictions that are held at once.
_CHUNK = 2**22
# An entry that was left out of the search can fail only where the worst of the others is this near to it.
_NEAR = 0.3
# These lattices come first. They rank the entries, and find where each one breaks.
_PILOT = 8
# An entry that breaks in less than this share of the failures gets no more points than if it were in so many.
_SLIGHT = 0.01
# At most so many entries are ranked, while each adds this share of the failures.
_MOST_CRITICAL, _LEAST_GAIN = 8, 0.005
_SEED = np.array([0xC2B2AE35, 5], np.uint32)


class _Whole(NamedTuple):
    """An entry's value is ``origin + scale * m``, where the GP is of m warped, and m is safe from 0 to ``width``."""

    gp: Posterior
    origin: Float[np.ndarray, " entries"]
    scale: Float[np.ndarray, " entries"]
    width: Float[np.ndarray, " entries"]  # NaN if there is no limit


def _whole(surrogate: Surrogate, data: Data, limits: Limits, output: int) -> _Whole:
    gp, array = surrogate.outputs[output].gp, np.asarray(data.arrays[output], float)
    shape, used = array.shape[1:], np.isfinite(gp.sites.variance)
    margins, line = (limits.of_entries(output, rows, shape) for rows in (array, np.indices((2, *shape))[0]))
    is_free = np.isinf(margins.sizes)
    signs = np.where(is_free, 1, np.sign(line.values[1] - line.values[0]))
    signs = np.where(signs == 0, 1, signs)  # A limit so far off that a unit is lost beside it.
    values = np.where(is_free, array.reshape(len(array), -1), margins.values)
    values = np.where(np.isfinite(values), values, np.nan)
    spread = Scaling.of(margins._replace(values=values), used[:, None] & np.isfinite(values))
    likelihood = Incomplete(values / spread.unit, used)
    # Seen from another limit, each kept entry has a warp of its own. Any one of them serves.
    model = dataclasses.replace(gp.model, warp=jax.tree.map(np.median, gp.model.warp))
    factors, shares = Factors(model, gp.solver, gp.anchor), np.ones(len(signs))
    whole = condition(factors, likelihood.sites(gp.sites), shares)
    if likelihood.is_vague.any():
        whole = condition(factors, likelihood.refined(whole), shares)
    is_known = (used[:, None] & np.isfinite(values)).any(axis=0)
    origin = np.where(is_known, np.where(is_free, 0, -signs * line.values[0]), np.nan)
    width = np.where(is_free | ~is_known, np.nan, margins.widths / spread.unit)
    return _Whole(gp=whole, origin=origin, scale=signs * spread.unit, width=width)


@np.errstate(all="ignore")
def predict_array(
    surrogate: Surrogate, data: Data, limits: Limits, output: int, u: Float[np.ndarray, "m d"]
) -> tuple[Float[np.ndarray, "m ..."], Float[np.ndarray, "m ..."]]:
    """Each entry and its deviation, in the solver's units."""
    (gp, origin, scale, _), own = _whole(surrogate, data, limits, output), surrogate.outputs[output]
    cross, std = own.basis(surrogate.frame, u)
    mean, std = gp.level + cross @ gp.weights, own.inflation * np.outer(std, gp.amplitude)
    low, middle, high = (origin + scale * gp.model.warp.inverse(mean + shift * std) for shift in (-1, 0, 1))
    shape = (len(u), *data.arrays[output].shape[1:])
    return middle.reshape(shape), np.abs(high - low).reshape(shape) / 2


class Maps(NamedTuple):
    own: Float[np.ndarray, "..."]  # each entry's chance of a breach
    cumulative: Float[np.ndarray, "..."]  # that of a breach up to it, along the first axis
    # Flat indices, each the entry that breaks in most of the failures which those before it leave; and the share of
    # the output's failures that they cover so far.
    critical: list[tuple[int, float]]


@np.errstate(all="ignore")
def probability_maps(surrogate: Surrogate, data: Data, limits: Limits, output: int) -> Maps:
    """By importance sampling about the failures of this output alone, whatever the system."""
    gp, _, _, width = _whole(surrogate, data, limits, output)
    own, shape = surrogate.outputs[output], data.arrays[output].shape[1:]
    assert own.entries is not None
    alone = surrogate._replace(components=(own,), cut_sets=np.ones((1, 1), bool))  # type: ignore[arg-type]
    particles: Any = plausible_failures(alone, _SEED, _NUM_PARTICLES, 1.0)
    mixture = fit_mixture(particles, np.ones(_NUM_PARTICLES), slopes_at(alone, particles))
    # What the level and the rounding add to a constant entry must not take it past a limit that it rests on.
    slack = 1e-6 * gp.amplitude
    low, high = np.where(np.isnan(width), -np.inf, -gp.level - slack), gp.model.warp(width) - gp.level + slack

    def failures(
        mixture: Mixture, lattices: range, columns: Any
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """In chunks: the points at which one of these entries breaks, their weights, and which entries do."""
        weights = gp.weights[:, columns]
        for lattice in lattices:
            u, shares = weighted_sample(mixture, random.branch(_SEED, lattice), REPLICATE_SIZE)
            near = np.flatnonzero(own.mean(alone.frame, u) < _NEAR)
            cross = own.basis(alone.frame, u[near])[0]
            for rows in np.array_split(np.arange(len(near)), len(near) * weights.shape[1] // _CHUNK + 1):
                means = cross[rows] @ weights
                breached = (means < low[columns]) | (means > high[columns])
                fails = breached.any(axis=1)
                yield u[near[rows[fails]]], shares[near[rows[fails]]] / len(lattices), breached[fails]

    kept = np.unique(own.entries.places)
    u, shares, breached = map(np.concatenate, zip(*failures(mixture, range(_PILOT), kept), strict=True))
    critical = [(int(kept[k]), share) for k, share in _cover(breached, shares)]
    if len(u):  # This density gives the entries the least sum of squared relative errors.
        chances = np.maximum(shares @ breached / shares.sum(), _SLIGHT)
        particles = u[resample(shares * np.sqrt(breached @ chances**-2), _NUM_PARTICLES)]
        mixture = fit_mixture(particles, np.ones(_NUM_PARTICLES), slopes_at(alone, particles))

    count, totals = (
        int(np.clip(_MOST_WORK // (REPLICATE_SIZE * len(width)), 1, _MOST_REPLICATES)),
        np.zeros((2, len(width))),
    )
    for _, shares, breached in failures(mixture, range(_PILOT, _PILOT + count), slice(None)):
        so_far = np.logical_or.accumulate(breached.reshape(-1, *shape or (1,)), axis=1)
        totals += shares @ breached, shares @ so_far.reshape(breached.shape)
    each, so_far = np.minimum(totals, 1).reshape(2, *shape)
    return Maps(own=each, cumulative=so_far, critical=critical)


def _cover(breached: Bool[np.ndarray, "m kept"], weights: Float[np.ndarray, " m"]) -> list[tuple[int, float]]:
    """Greedy, so that the neighbours of a hot spot, which break with it, do not crowd out the next one."""
    left, found = weights / (weights.sum() or 1), list[tuple[int, float]]()
    while len(found) < _MOST_CRITICAL and (gains := left @ breached).max() >= _LEAST_GAIN:
        left = left * ~breached[:, gains.argmax()]
        found.append((int(gains.argmax()), float(1 - left.sum())))
    return found
