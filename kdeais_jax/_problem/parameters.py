"""Numbers that the user chooses, which stand in a problem until they are given values."""

from typing import Any, NoReturn

import jax

from . import checks as check


class Parameter(check.Placeholder):
    """``Parameter("age", lower=0, upper=50)``: a number that you choose, for `curve` and `design`.

    It may stand as an input, as a distribution's parameter or as a limit, and in several places at once.
    """

    name: str
    lower: float
    upper: float

    def __init__(self, name: str, *, lower: float, upper: float) -> None:
        if not isinstance(name, str) or not name.strip():
            raise TypeError(f"A Parameter's name must be text, and not blank: {name!r}.")
        if check.is_traced((lower, upper)):
            raise TypeError(f"The bounds of the Parameter {name} must be fixed numbers.")
        lower, upper = check.number(f"{name}'s lower", lower), check.number(f"{name}'s upper", upper)
        if not 0 < upper - lower < float("inf"):
            raise ValueError(f"{name}'s lower must be less than its upper, but they are {lower:g} and {upper:g}.")
        vars(self).update(name=name, lower=lower, upper=upper)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Parameter is immutable: build a new one to set {name}.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Parameter) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.name, self.lower, self.upper))

    def __repr__(self) -> str:
        return f"Parameter({self.name!r}, lower={self.lower!r}, upper={self.upper!r})"

    def _refuse(self, *others: object) -> NoReturn:
        raise TypeError(
            f"The Parameter {self.name} has no value to compute with. It may stand, as it is, as an input, a limit or "
            "a parameter of one of this package's continuous distributions. For a formula, make it an input and "
            "compute in limit_state."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse
    __pow__ = __rpow__ = __neg__ = __abs__ = __float__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse


def parameters_in(tree: Any) -> tuple[Parameter, ...]:
    """Each one once, in the order in which they first stand."""
    found: dict[str, Parameter] = {}
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, Parameter) and found.setdefault(leaf.name, leaf) != leaf:
            raise ValueError(f"Two different Parameters are named {leaf.name!r}: {found[leaf.name]} and {leaf}.")
    return tuple(found.values())
