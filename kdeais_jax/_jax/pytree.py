"""A base class for validated objects that JAX can map over, and small tree helpers."""

from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp

from .compiling import is_tracing

T = TypeVar("T")
N = TypeVar("N", bound="Node")


class Node:
    """An immutable pytree whose attributes are leaves, except those named in ``_static``.

    JAX rebuilds instances without calling ``__init__``, so a constructor may validate freely.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        fields = vars(self)
        names = tuple(name for name in fields if name not in self._static)
        static = tuple((name, fields[name]) for name in self._static)
        return [(jax.tree_util.GetAttrKey(name), fields[name]) for name in names], (names, static)

    @classmethod
    def _unflatten(cls, layout: Any, leaves: Any) -> Self:
        names, static = layout
        node = object.__new__(cls)
        node._set(**dict(zip(names, leaves, strict=True)), **dict(static))
        return node

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: build a new one to set {name}.")


def replaced(node: N, **fields: object) -> N:
    """A copy with other values in these fields. They are not validated."""
    twin = object.__new__(type(node))
    vars(twin).update(vars(node), **fields)
    return twin


def select(condition: Any, if_true: T, if_false: T) -> T:
    """``jnp.where`` on every leaf of two like trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def each(function: Callable[[Any], T], tree: Any) -> T:
    """``lax.map``, without the loop when there is one element. On a CPU it beats ``vmap``."""
    if len(jax.tree.leaves(tree)[0]) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(take(tree, 0)))
    return jax.lax.map(function, tree)


def in_chunks(function: Callable[[jax.Array], T], rows: jax.Array, size: int) -> T:
    """Apply a row-wise function to at most ``size`` rows at a time, so its temporaries stay in cache."""
    count = len(rows)
    if count <= size:
        return function(rows)
    size = -(-count // -(-count // size))  # Even chunks need next to no padding.
    padded = jnp.pad(rows, ((0, -count % size), (0, 0)))
    chunks = jax.lax.map(function, padded.reshape(-1, size, rows.shape[1]))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], chunks)


def when(is_due: jax.Array, work: Callable[[], T], otherwise: T) -> T:
    """The result of ``work`` if it is due. Else it is skipped, for ``otherwise``."""
    if not is_tracing():
        return work() if is_due else otherwise
    # A loop of at most one pass: under vmap it is skipped when no seed needs it, unlike a cond.
    return jax.lax.while_loop(lambda carry: carry[1], lambda _: (work(), jnp.bool_(False)), (otherwise, is_due))[0]
