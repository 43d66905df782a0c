"""A table in the machine-readable format of the journals and the CDS. Users' text stays text."""

import re
import textwrap
from typing import NamedTuple

import numpy as np
from astropy import units

from gpusources.outputs.images import header_text
from gpusources.publishing.tables import Published, errors_of, is_per_beam

WIDTH = 80  # of a line of the header
RULE = "-" * WIDTH
LEAST_DIGITS, MOST_DIGITS = 4, 7  # significant ones. The fits are good to no more.
ERROR_DIGITS = 2  # a value is given as far as this digit of its error
INDENT = 36  # of an explanation's further lines, at most
_JOINED = "\0"  # a space at which no line breaks


class Cells(NamedTuple):
    """A column as text of one width."""

    texts: list[str]
    style: str  # in Fortran's notation, like F7.3
    limits: str  # what comes before its explanation: its range, and ? if a number may be missing


def mrt_text(columns: dict[str, Published], notes: dict[str, list[str]], title: str, file: str) -> str:
    """Return the file of a table, given its columns by label. One with no value at all is left out."""
    every = list(columns.values())
    cells = {label: found for label, item in columns.items() if (found := _cells(item, errors_of(item, every)))}
    cited = list(dict.fromkeys(filter(None, (columns[label].heading.note for label in cells))))
    lines = ["Title:", "Authors:", f"Table: {header_text(title)}", "=" * WIDTH]
    lines += [f"Byte-by-byte Description of file: {file}", RULE, *_description(columns, cells, cited), RULE]
    for number, key in enumerate(cited, 1):
        opening, *definitions = notes[key]
        lines += _wrapped(f"Note ({number}): ", opening, 4)
        lines += [line for definition in definitions for line in _wrapped("    ", definition, 8)]
    lines += [RULE] * bool(cited)
    lines += map(" ".join, zip(*(found.texts for found in cells.values()), strict=True))
    return "\n".join(lines) + "\n"


def _description(columns: dict[str, Published], cells: dict[str, Cells], cited: list[str]) -> list[str]:
    """Return the lines that give each column's bytes, format, unit, label and explanation."""
    stated = {label: _unit_text(columns[label].values.unit) for label in cells}
    unit_width = max(len("Units"), *map(len, stated.values()))
    label_width = max(len("Label"), *map(len, cells))
    lines = [f"{'Bytes':>9} Format {'Units':{unit_width}} {'Label':{label_width}} Explanations", RULE]
    first = 1
    for label, found in cells.items():
        heading, last = columns[label].heading, first + len(found.texts[0]) - 1
        place = f"{first:4d}-{last:4d}" if last > first else f"{last:9d}"
        start = f"{place} {found.style:6} {stated[label]:{unit_width}} {label:{label_width}} "
        note = f"({cited.index(heading.note) + 1})" if heading.note else ""
        explanation = " ".join(filter(None, [found.limits, heading.explanation, note]))
        lines += _wrapped(start, explanation, min(len(start), INDENT))
        first = last + 2
    return lines


def _wrapped(start: str, text: str, indent: int) -> list[str]:
    """Return text as lines of the header. No further line starts with a number, which would pass for a byte."""
    text = re.sub(r"per beam of \S+ square arcsec", lambda found: found[0].replace(" ", _JOINED), header_text(text))
    text = re.sub(r" (?=[0-9(])", _JOINED, text)
    lines = textwrap.wrap(
        text,
        WIDTH,
        initial_indent=start,
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line.replace(_JOINED, " ") for line in lines]


def _unit_text(unit: units.UnitBase | None) -> str:
    """Return a unit in the CDS's notation. That has no beam, so a peak is in Jy, and its explanation says per what."""
    if unit is not None and is_per_beam(unit):
        unit = unit * units.beam
    return unit.to_string("cds") if unit else "---"


def _cells(item: Published, errors: Published | None) -> Cells | None:
    """Return a column as text, or None if it has no value."""
    if item.is_text:
        texts = [header_text(text) for text in item.texts()]
        width = max(map(len, texts))
        return Cells([text.ljust(width) for text in texts], f"A{width}", "") if width else None
    numbers = item.numbers()
    is_known = np.isfinite(numbers)
    if not is_known.any():
        return None
    if item.values.dtype.kind != "f":
        letter, decimals = "I", 0
    elif item.heading.decimals is not None:
        letter, decimals = "F", item.heading.decimals
    else:
        numbers, letter, decimals = _rounded(numbers, errors.numbers() if errors else np.nan * numbers)
    pattern = f"%.{decimals}{'e' if letter == 'E' else 'f'}"
    texts = [pattern % number if known else "" for number, known in zip(numbers, is_known, strict=True)]
    width = max(map(len, texts))
    limits = f"[{texts[np.nanargmin(numbers)]}/{texts[np.nanargmax(numbers)]}]" + "?" * (not is_known.all())
    style = f"I{width}" if letter == "I" else f"{letter}{width}.{decimals}"
    return Cells([text.rjust(width) for text in texts], style, limits)


def _rounded(numbers: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, str, int]:
    """Return numbers with the digits that mean something, and the letter and the decimals of a format that shows them.

    That has an exponent only if it is the shorter for it.
    """
    is_counted = np.isfinite(numbers) & (numbers != 0)
    if not is_counted.any():
        return numbers, "F", 1
    leading = np.floor(np.log10(abs(numbers[is_counted])))  # the power of ten of each first digit
    of_error = np.floor(np.log10(np.where(errors > 0, errors, np.inf)[is_counted]))
    digits = np.clip(leading - of_error + ERROR_DIGITS, LEAST_DIGITS, MOST_DIGITS)
    step = 10 ** (leading - digits + 1)
    rounded = numbers.copy()
    rounded[is_counted] = np.round(numbers[is_counted] / step) * step
    decimals = max(int((digits - 1 - leading).max()), 1)
    plain_width = max(leading.max(), 0) + 2 + decimals
    if plain_width <= digits.max() + len(".e+00"):
        return rounded, "F", decimals
    return rounded, "E", int(digits.max()) - 1
