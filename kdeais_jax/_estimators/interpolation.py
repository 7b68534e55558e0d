"""A curve of P_F and its band, between the nodes at which it was integrated."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# The reliability index is kept within the probabilities that float64 and the particles can reach.
_LEAST, _MOST = 1e-30, 1 - 1e-12


class Nodes(NamedTuple):
    positions: Float[np.ndarray, " n"]  # rising
    probabilities: Float[np.ndarray, " n"]
    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]
    errors: Float[np.ndarray, " n-1"]  # of interpolating log P_F over each piece


def interpolated(nodes: Nodes, positions: np.ndarray) -> np.ndarray:
    """By cubics in the reliability index, which is nearly straight. They never overshoot their ends."""
    from scipy.interpolate import PchipInterpolator
    from scipy.special import ndtr, ndtri

    indices = PchipInterpolator(nodes.positions, ndtri(np.clip(nodes.probabilities, _LEAST, _MOST)))(positions)
    return np.where(indices <= ndtri(_LEAST) + 1e-9, 0, ndtr(indices))


def band(nodes: Nodes, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends' relative errors and that of interpolating. Beside a node with no lower end, the higher upper one."""
    piece = np.clip(np.searchsorted(nodes.positions, positions, side="right") - 1, 0, len(nodes.errors) - 1)
    share = (positions - nodes.positions[piece]) / np.diff(nodes.positions)[piece]
    probability, is_open = interpolated(nodes, positions), (nodes.lower <= 0) | (nodes.probabilities <= 0)
    # It is nothing at a node, and in full over most of a piece, since a kink may lie anywhere.
    error = np.minimum(nodes.errors[piece], 1e2) * np.minimum(8 * np.minimum(share, 1 - share), 1)

    def spread(ends: np.ndarray) -> np.ndarray:
        logs = np.log(np.where(is_open, 1, ends) / np.where(is_open, 1, nodes.probabilities))
        return np.exp(np.hypot((1 - share) * logs[piece] + share * logs[piece + 1], error))

    left, right = is_open[piece] & (share < 1), is_open[piece + 1] & (share > 0)
    highest = np.maximum(np.where(share < 1, nodes.upper[piece], 0), np.where(share > 0, nodes.upper[piece + 1], 0))
    lower = np.where(left | right, 0, probability / spread(nodes.lower))
    upper = np.where(left | right, np.maximum(highest, probability), probability * spread(nodes.upper))
    return lower, np.minimum(upper, 1)
