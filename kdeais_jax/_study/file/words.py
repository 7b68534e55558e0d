"""Errors in a study file's own terms, with the section that is at fault."""

import contextlib
import re
from collections.abc import Iterator

from ..._drivers.loop import SolverError

_WORDS = [
    (r"Give its distribution once, in the Copula", "Give it one distribution"),
    (
        r"The Copula's input (.*) must be a distribution .*",
        r"\1 must have a distribution, and be no field and not given others.",
    ),
    ("Give rank_correlation in place of correlation", 'Set kind = "rank" under [correlation]'),
    (r"\brank_correlation\b", "the rank correlation"),
    (r"\bfails_(below|above)\b", r"\1"),
    ("write None for no limit", "write -inf or inf for no limit"),
    (r"\bDiscrete's (values|probabilities)", r"\1"),
    (r"Choose one with between=.*", "Narrow the range to choose one."),
    ("or None for any", "or 1 for any"),
    (r"\bParameter(s?)\b(?!\()", r"parameter\1"),
    (r"\bDiscrete has\b", "it has"),
    (r"\blimit_state (returned|must)", r"the solver \1"),
]


def study_words(message: str) -> str:
    """A message of the Python interface, with the names that a study file has for things."""
    for pattern, words in _WORDS:
        message = re.sub(pattern, words, message)
    return message


@contextlib.contextmanager
def in_study_words() -> Iterator[None]:
    try:
        yield
    except SolverError:
        raise  # These are the solver's own words.
    except (TypeError, ValueError) as error:
        if len(error.args) == 1:
            error.args = (study_words(str(error)),)
        raise


@contextlib.contextmanager
def blaming(where: str) -> Iterator[None]:
    try:
        with in_study_words():
            yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where}: {error}") from None
