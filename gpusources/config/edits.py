"""Edits of a catalog, as `run.toml` holds them: by sky position, in the order in which they were made."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from gpusources.inputs import quantities
from gpusources.inputs.parsing import as_number, as_switch, as_text, as_whole, suggest

ACTIONS = ("drop", "add", "set")
#: "none" says that a source is no core.
KINDS = ("protostellar", "prestellar", "candidate", "unbound", "core", "ionised", "clump", "none")
LONGEST_COMMENT = 1000


def _one_of(words: tuple[str, ...]) -> Callable[[object], str]:
    def parse(value: object) -> str:
        if (word := as_text(value).lower()) not in words:
            raise ValueError(f"{word!r} is not known. {suggest(word, words)}")
        return word

    return parse


def _comment(value: object) -> str:
    text = " ".join("".join(c if c.isprintable() else " " for c in str(value)).split())
    if len(text) > LONGEST_COMMENT:
        raise ValueError(f"a comment may have {LONGEST_COMMENT} characters")
    return text


FIELDS: dict[str, Callable[[object], object]] = {
    "action": _one_of(ACTIONS),
    "ra": as_number(0, 360),
    "dec": as_number(-90, 90),
    "kind": _one_of(KINDS),
    "reliable": as_switch,
    "temperature": quantities.temperature,
    "comment": _comment,
    "step": as_whole(1),  # the edits of one command share it, and are applied together
}


def as_edits(value: object) -> tuple[dict[str, Any], ...]:
    """Return the edits of a config file, with each value parsed."""
    entries: list[Any] = list(value) if isinstance(value, Iterable) else [value]
    for entry in entries:
        if not isinstance(entry, Mapping) or not {"action", "ra", "dec"} <= set(entry) <= set(FIELDS):
            raise ValueError(
                "each edit is a table with action, ra and dec, and any of kind, reliable, temperature, comment, step"
            )
    return tuple({key: FIELDS[key](item) for key, item in entry.items()} for entry in entries)
