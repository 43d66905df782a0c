"""A survey's report.html: a row for each field, which leads to that field's own report."""

from typing import NamedTuple

from astropy.table import Table

from gpusources.outputs.report import TEMPLATES, chart_pictures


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
    page = TEMPLATES.get_template("survey.html")
    return page.render(rows=rows, lines=lines, warnings=warnings, plots=chart_pictures(catalog))
