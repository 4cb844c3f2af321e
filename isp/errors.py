"""What users are told when their input is wrong or doubtful."""

import difflib
import warnings
from collections.abc import Iterable

_LONGEST_LIST = 12


class IspError(ValueError):
    """Bad input. The message names the file, the cause and the fix."""


class IspWarning(UserWarning):
    """The run went on, but its result may not be what was meant."""


def warn(message: str) -> None:
    warnings.warn(message, IspWarning, stacklevel=2)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that points from a wrong name to the right ones."""
    names = sorted(known)
    if nearest := difflib.get_close_matches(word, names, n=1):
        return f"Did you mean '{nearest[0]}'?"
    if not names:
        return "There are none to choose from."
    more = ", ..." if len(names) > _LONGEST_LIST else "."
    return f"Choose from: {', '.join(names[:_LONGEST_LIST])}{more}"
