"""Values as people type them, each checked by a parser that says what is wrong."""

import difflib
import json
import numbers
import os
import re
import reprlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

from gpusources.errors import InputError

T = TypeVar("T")
#: What the cell of a table may say for true and for false, in lower case.
TRUTH = dict.fromkeys(("true", "yes", "1"), True) | dict.fromkeys(("false", "no", "0"), False)


class _Short(reprlib.Repr):
    """Shows a value of any length or depth in a line."""

    def __init__(self) -> None:
        super().__init__()
        self.maxstring = self.maxother = 200

    def repr_int(self, x: int, level: int) -> str:
        return repr(x) if abs(x) < 10**40 else "a very long number"


_SHORT = _Short()


def decode(data: bytes, errors: str = "strict") -> str:
    """Return text as editors save it, in UTF-8 or UTF-16, with plain ends of lines. No code page is guessed."""
    return re.sub(r"\r\n?", "\n", data.decode(json.detect_encoding(data), errors))


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known word, or all of them."""
    known = list(known)
    close = difflib.get_close_matches(word.lower().replace("-", "_"), known, 1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."


def checked(name: str, value: object, parse: Callable[[object], T]) -> T | None:
    """Return a setting parsed, or raise an InputError that names it."""
    try:
        return None if value is None else parse(value)
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        value = str(value) if isinstance(value, os.PathLike) or hasattr(value, "unit") else value
        shown = _SHORT.repr(value.tolist() if hasattr(value, "tolist") else value)
        raise InputError(
            f"{name} = {shown} cannot be used: {str(error)[:300].rstrip('.')}.".replace("?.", "?")
        ) from None


def as_switch(value: object) -> bool:
    """Return a setting as true or false."""
    if not (isinstance(value, bool) or type(value).__name__ in ("bool", "bool_")):
        raise ValueError("it must be true or false, without quotes")
    return bool(value)


def as_whole(least: int, most: int = 10**6) -> Callable[[object], int]:
    """Return a parser of whole numbers within some bounds."""

    def parse(value: object) -> int:
        whole = isinstance(value, numbers.Integral | str) and re.fullmatch(r"\s*[0-9]+\s*", str(value))
        if not whole or not least <= int(str(value)) <= most:
            raise ValueError(f"it must be a whole number from {least} to {most}")
        return int(str(value))

    return parse


def as_number(least: float, most: float) -> Callable[[object], float]:
    """Return a parser of numbers within some bounds."""

    def parse(value: object) -> float:
        with suppress(ValueError):
            if least <= (number := float(str(value))) <= most:
                return number
        raise ValueError(f"it must be a number from {least:g} to {most:g}")

    return parse


def as_text(value: object) -> str:
    """Return a setting as text, in which 250.0 is 250."""
    if isinstance(value, bool | list | dict) or not str(value).strip():
        raise ValueError("it must be a text that is not empty")
    return f"{value:g}" if isinstance(value, float) else str(value).strip()


def as_words(value: object) -> tuple[str, ...]:
    """Return the words of a list, or of a text with commas."""
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return tuple(word.strip() for item in items for word in as_text(item).split(",") if word.strip())


def as_choices(known: Iterable[str]) -> Callable[[object], tuple[str, ...]]:
    """Return a parser of lists whose words must be `known`."""

    def parse(value: object) -> tuple[str, ...]:
        for word in (words := tuple(word.lower() for word in as_words(value))):
            if word not in known:
                raise ValueError(f"{word!r} is not known. {suggest(word, known)}")
        return words

    return parse
