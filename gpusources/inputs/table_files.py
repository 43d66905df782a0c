"""The files that hold tables, within limits far above what people bring."""

import csv
import io
import re
from collections import Counter
from pathlib import Path
from xml.parsers import expat

from astropy.io import fits
from astropy.table import Column, Table
from astropy.utils.data import get_readable_fileobj

from gpusources.inputs.parsing import decode
from gpusources.inputs.table_cells import text_array
from gpusources.inputs.table_names import column_key, plain_signs
from gpusources.inputs.table_units import table_unit, unit_in_name

MOST_BYTES = 500 << 20
PACKED = ".gz", ".bz2", ".xz"
MOST_ROWS = 500_000
MOST_DEPTH = 50  # of the elements of a VOTable
HEADER_LINES = 300  # within which a text names its columns
LONGEST_CELL = 2000  # characters, in a table of plain text
DELIMITERS = ";\t,| "
EDITS = "action", "kind", "reliable", "temperature", "comment"
#: A line that has all the keys of one of these names the columns.
HEADERS: tuple[set[str], ...] = (
    {"ra", "dec"},
    {"glon", "glat"},
    {"flux", "fwhm"},
    {"rah", "ded"},
    *({"id", key} for key in EDITS),
)
HEADERS += ({"image"},)
#: In a table of fields, this column takes what a row has beyond the header, so that the other rows still count.
SURPLUS = "surplus cells"


class TooLarge(ValueError):
    pass


def _require_rows(count: int) -> None:
    if count > MOST_ROWS:
        raise TooLarge(f"it has more than {MOST_ROWS:,} rows")


def read_file(path: Path) -> Table:
    """Return the table in a file. A frame that the file states is in the metadata, as RADESYS and EQUINOX."""
    path = path / "catalog.ecsv" if path.is_dir() else path
    if (size := path.stat().st_size) > MOST_BYTES:
        raise TooLarge(f"it is larger than {MOST_BYTES >> 20} MB")
    with path.open("rb") as raw, get_readable_fileobj(raw, encoding="binary") as file:  # it unpacks gzip and the like
        data = file.read(MOST_BYTES + 1) if path.suffix.lower() in PACKED or not size else file.read()
    if len(data) > MOST_BYTES:
        raise TooLarge(f"it holds more than {MOST_BYTES >> 20} MB")
    if data.startswith(b"SIMPLE  ="):
        return _read_fits(path)
    if b"<VOTABLE" in data[:2000]:
        return _read_votable(data)
    _require_rows(max(data.count(b"\n"), data.count(b"\r")) - 10 * HEADER_LINES)
    text = decode(data, "replace")
    start = text[:100_000].lstrip()
    if "%ECSV" in start.partition("\n")[0]:
        return Table.read(text.strip() + "\n", format="ascii.ecsv")
    if start.startswith("#CRTF") or path.suffix.lower() == ".crtf":
        return _read_regions(text, "crtf")
    if path.suffix.lower() == ".reg" or "Region file format" in start.partition("\n")[0]:
        return _read_regions(text, "ds9")
    if "Byte-by-byte Description" in start:
        return Table.read(text, format="ascii.cds")
    if re.match(r"(\\.*\n\s*)*\|.*\|\s*\n\|(\s*[a-z]+\s*\|)+\s*\n", start) and not re.search(
        r"\n\|[^\n]*\n*$", text[-2000:]
    ):
        table = Table.read(text, format="ascii.ipac")
        table.meta = {key: item["value"] for key, item in table.meta.get("keywords", {}).items()}
        return table
    return _read_text(text)


def _read_fits(path: Path) -> Table:
    with fits.open(path, memmap=False) as hdus:
        for hdu in hdus:
            if hdu.size > MOST_BYTES:
                raise TooLarge(f"it holds more than {MOST_BYTES >> 20} MB")
            if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                _require_rows(hdu.header["NAXIS2"])
                return Table.read(hdu)
    raise ValueError("it has no table")


def _read_votable(data: bytes) -> Table:
    from astropy.io import votable

    _require_rows(data.count(b"<TR"))
    depth, parser = 0, expat.ParserCreate()

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > MOST_DEPTH:
            raise TooLarge(f"its elements are nested more than {MOST_DEPTH} deep")
        if name == "STREAM" and "href" in attributes:
            raise ValueError("its rows lie in another file")
        _require_rows(int(attributes.get("nrows", 0)))

    def leave(name: str) -> None:
        nonlocal depth
        depth -= 1

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        raise ValueError(str(error)) from None
    document = votable.parse(io.BytesIO(data), verify="ignore")
    first, systems = document.get_first_table(), {item.ID: item for item in document.iter_coosys()}
    table = first.to_table(use_names_over_ids=True)
    longitudes = [item for item in first.fields if column_key(item.name) == "ra"]
    only = next(iter(systems.values())) if len(systems) == 1 else None
    for item in longitudes:
        if system := systems.get(item.ref, only):
            table[item.name].meta["frame"] = f"{system.system or ''} {system.equinox or ''}"
    return table


def _read_regions(text: str, form: str) -> Table:
    """Return the centres and the names of the regions of DS9 or of CASA."""
    from regions import Regions, TextSkyRegion  # slow to import

    shapes = Regions.parse(plain_signs(text), format=form)
    shapes = [shape for shape in shapes if hasattr(shape, "center") and not isinstance(shape, TextSkyRegion)]
    if not shapes or not all(hasattr(shape.center, "icrs") for shape in shapes):
        raise ValueError("it needs points, circles or ellipses, saved in sky coordinates")
    places, names = (
        [shape.center.icrs for shape in shapes],
        [str(shape.meta.get("text") or shape.meta.get("label", "")) for shape in shapes],
    )
    table = Table({"ra": [place.ra.deg for place in places], "dec": [place.dec.deg for place in places]})
    if any(names):
        table["id" if all(name.isdecimal() for name in names) else "name"] = names
    return table


def _rows(lines: list[str], delimiter: str) -> list[list[str]]:
    """Return the cells of each row. A quoted cell may run over several lines."""
    if delimiter in " |":
        lines = [line.replace("\t", " ").strip().strip(delimiter) for line in lines]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True, strict=False)
    return [list(map(str.strip, row)) for row in reader]


def _header(lines: list[str]) -> tuple[int, str, list[str]]:
    """Return the last line before the data that names known columns. It may be a comment, or under a title."""
    for number, line in reversed(list(enumerate(lines[:HEADER_LINES]))):
        for delimiter in DELIMITERS if len(line) < 100_000 else "":
            (names,) = _rows([line.lstrip("#")], delimiter)
            if any(set(map(column_key, names)) >= keys for keys in HEADERS):
                return number, delimiter, names
    raise ValueError("no line names its columns, such as ra and dec")


def _is_number(cell: str) -> bool:
    return bool(re.match(r"[-+.]*[0-9]", plain_signs(cell)))


def _read_text(text: str) -> Table:
    lines = text.split("\n")
    number, delimiter, names = _header(lines)
    needed = next(keys for keys in HEADERS if set(map(column_key, names)) >= keys) - set(EDITS)
    numeric = [k for k, name in enumerate(names) if column_key(name) in needed]

    def is_comment(line: str) -> bool:
        """Return whether a line is a comment. A row whose name starts with # is none."""
        if not line.lstrip().startswith("#"):
            return False
        (row,) = _rows([line], delimiter)
        if "image" in needed:
            return line.lstrip()[1:2].isspace() or column_key(names[0]) == "image" or len(row) <= max(numeric)
        return not (max(numeric) < len(row) <= len(names) and all(_is_number(row[k]) for k in numeric))

    body = [line for line in lines[number + 1 :] if not is_comment(line)]
    if sum(line.count('"') for line in body) % 2 and any(
        re.search(rf'(^|\{delimiter}) *"[^"]*$', line) for line in body
    ):
        raise ValueError("a quotation mark is not closed")
    rows = [row for row in _rows(body, delimiter) if "".join(row).strip(" \t;,|=+-")]
    stated = rows.pop(0) if len(rows) > 1 and not any(map(_is_number, rows[0])) else []
    if "image" in (keys := [column_key(name) for name in names]):  # its rows need have no number
        rows, stated = ([stated, *rows], []) if any(stated[keys.index("image") :][:1]) else (rows, stated)
        rows = [[*row[: len(names)], " ".join(row[len(names) :]).strip()] if row[len(names) :] else row for row in rows]
        names, stated = [*names, SURPLUS], [*stated, ""]
    for place, row in enumerate(rows, 1):
        if any(row[len(names) :]):
            raise ValueError(f"row {place} has more cells than the header: put quotes round values that have spaces")
    cells = [[row[k] if k < len(row) else "" for row in rows] for k in range(len(names))]
    for column in (column for column in cells if max(map(len, column), default=0) > LONGEST_CELL):
        place = 1 + max(range(len(column)), key=lambda row: len(column[row]))
        raise TooLarge(f"row {place} has a cell of more than {LONGEST_CELL:,} characters")
    return _with_headings(names, stated if len(stated) == len(names) else [""] * len(names), cells)


def _with_headings(headings: list[str], stated: list[str], cells: list[list[str]]) -> Table:
    """Return a table of texts, with the units that are `stated` in a row of their own or else in the headings."""
    split = [unit_in_name(heading) for heading in headings]
    counts, table = Counter(name for name, _ in split), Table()
    for place, (heading, (name, unit)) in enumerate(zip(headings, split, strict=True)):
        name = (name if counts[name] == 1 else heading) or f"column {place}"
        name = f"{name} (column {place})" if name in table.colnames else name
        table[name] = Column(text_array(cells[place]), unit=table_unit(stated[place]) if stated[place] else unit)
    return table
