"""The cells of a text table as numbers. No cell is changed by a guess."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpusources.inputs.table_names import plain_signs

BLANKS = {"", "nan", "-", "--", "---", "...", "\u2026", "na", "n/a", "null", "none", r"\nodata", r"\ldots"}
LIMITS = "<", ">", "\u2264", "\u2265", "\u2272", "\u2273"
EXACT_DIGITS = 15  # that a float always keeps
SPARE_CHARACTERS = 1_000_000  # that padding may always add to a column of text


def _number(mark: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, whose thousands may be parted by the other."""
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}][0-9]{{3}})+|[1-9][0-9]{{0,2}}(?: [0-9]{{3}})+(?=[{mark}])"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]{{1,3}})?")


_WITH_MARK = {".": _number(".", ","), ",": _number(",", ".")}


def text_array(texts: Sequence[str]) -> np.ndarray:
    """Return texts as an array. NumPy pads all to the longest, so where one is far longer they stay Python's own."""
    lengths = list(map(len, texts))
    if max(lengths, default=0) * len(texts) <= 4 * sum(lengths) + SPARE_CHARACTERS:
        return np.array(texts, str)
    return np.array(texts, object)


def decimal_mark(columns: Iterable[Sequence[str]]) -> str:
    """Return the decimal mark that the cells of a table prove, or nothing if they prove none or both.

    `2,5` and `2.5` each prove theirs. `1,250` proves neither.
    """
    text = "\n".join("\n".join(cells) for cells in columns)
    proved = [
        mark
        for mark in ".,"
        if mark in text
        and re.search(
            rf"(?m)^[-+\u2212]?(?:(?:0|[0-9]{{4,}})[{mark}][0-9]+|[0-9]+[{mark}](?:[0-9]{{1,2}}|[0-9]{{4,}}))$", text
        )
    ]
    return proved[0] if len(proved) == 1 else ""


class Numbers(NamedTuple):
    """What the cells of a column say."""

    values: Any  # a masked array of int64 or float, or None if they are no numbers
    limits: int = 0  # the cells that state only a limit, and are masked
    fault: str = ""  # what keeps cells that are mostly numbers from being read


def read_numbers(texts: Sequence[str], mark: str) -> Numbers:
    """Return the numbers in a column of text. `mark` is the `decimal_mark` of its table, for cells like `1,250`."""
    cells = plain_signs("\n".join(texts)).split("\n") if texts else []
    if len(cells) != len(texts):
        return Numbers(None)
    if (values := _converted(cells)) is not None:
        return Numbers(np.ma.asarray(values))
    cells = [cell.strip() for cell in cells]
    is_limit = np.array([cell.startswith(LIMITS) for cell in cells], bool)
    known = np.flatnonzero(~is_limit & ~np.array([cell.lower() in BLANKS for cell in cells], bool)).tolist()
    stated = [cells[row] for row in known]
    if 2 * sum(cell.lstrip("+-.,")[:1].isdigit() for cell in stated) < len(stated):
        return Numbers(None)
    marks = [mark for mark, pattern in _WITH_MARK.items() if all(map(pattern.fullmatch, stated))]
    if not marks:
        likely = _WITH_MARK[decimal_mark([stated]) or mark or "."]
        row = next(row for row in known if not likely.fullmatch(cells[row]))
        return Numbers(None, fault=f"row {row + 1} has {texts[row][:40]!r}, which is no number")
    with_comma = next((row for row in known if "," in cells[row]), None)
    if with_comma is not None and len(marks) == 2 and not mark:
        cause = "whose comma may part thousands or decimals"
        return Numbers(None, fault=f"row {with_comma + 1} has {texts[with_comma]!r}, {cause}")
    own = "." if with_comma is None else marks[0] if len(marks) == 1 else mark
    plain = str.maketrans({own: ".", "," if own == "." else ".": "", " ": ""})
    if (found := _converted([cell.translate(plain) for cell in stated])) is None:
        return Numbers(None)
    values = np.ma.masked_all(len(cells), found.dtype)
    values[known] = found
    return Numbers(values, int(is_limit.sum()))


def _converted(cells: list[str]) -> np.ndarray | None:
    """Return plain numbers as int64 or floats. None if one is not plain, or they would not keep all their digits."""
    text = "\n".join(cells)
    try:
        if cells and re.fullmatch(r"[-+0-9\n]*", text):
            is_padded = re.search(r"(?m)^[-+]?0[0-9]{2}", text)  # 007 is a label
            return None if is_padded else np.array(list(map(int, cells)), np.int64)
        if re.fullmatch(r"[-+.0-9eE\n]*", text) and not re.search(rf"(?m)^[-+]?[0-9]{{{EXACT_DIGITS + 1},}}$", text):
            values = np.array(list(map(float, cells)), float)
            return values if np.isfinite(values).all() else None
    except (ValueError, OverflowError):
        pass
    return None
