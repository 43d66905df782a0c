"""A survey's report.html: a row for each field, which leads to that field's own report."""

from pathlib import Path
from typing import NamedTuple

from astropy.table import Table
from jinja2 import Environment, FileSystemLoader

from gpusources.outputs.report import PLOTS, png_url


class FieldRow(NamedTuple):
    """What the page shows of one field. One that has no results has only a name and a `failure`."""

    name: str
    failure: str = ""
    reliable: int | None = None
    tentative: int | None = None
    distance: float | None = None
    warnings: tuple[str, ...] = ()
    picture: str = ""
    marks: tuple[list[float], ...] = ()
    has_report: bool = False


def survey_html(catalog: Table, rows: list[FieldRow], lines: list[str], warnings: list[str]) -> str:
    """Return the page. `lines` sum the survey up."""
    page = Environment(loader=FileSystemLoader(Path(__file__).parent), autoescape=True).get_template("survey.html")
    plots = {title: png_url(draw, catalog) for title, draw in PLOTS.items()} if "cores" in catalog.meta else {}
    return page.render(rows=rows, lines=lines, warnings=warnings, plots=plots)
