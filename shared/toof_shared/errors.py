"""Errors and warnings that are shown to the user without a traceback, and functions that format their texts."""

import inspect
import warnings
from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class ToofError(Exception):
    """The work failed."""

    exit_code = 1


class InputError(ToofError, ValueError):
    """The user asked for something that cannot be done."""

    exit_code = 2


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about a word that is not among the known ones."""
    choices = [name for name in known if name]
    if close := get_close_matches(word.lower(), choices, n=1):
        return f"did you mean {close[0]!r}?"
    if not choices:
        return "there are none"
    return "expected one of " + ", ".join(choices[:24]) + (", …" if len(choices) > 24 else "")


def some_of(names: Sequence[str], most: int = 3) -> str:
    """As in "a, b, c and 4 more"."""
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown


def one_line(text: str) -> str:
    """Makes untrusted text short and printable, for a log or a warning."""
    return "".join(each if each.isprintable() else " " for each in text[:500])


class ToofWarning(UserWarning):
    """The work was done, but it may not be what its author meant."""


def warn(*texts: str) -> None:
    """Each warning points at the user's own line."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0].split("_")[0] == "toof":
        level, frame = level + 1, frame.f_back
    for text in texts:
        warnings.warn(text, ToofWarning, stacklevel=level)
