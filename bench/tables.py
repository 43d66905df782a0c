"""Writes the manual's tables from the declarations in the code. In a page, each follows the line `<!-- NAME -->`."""

import re
from collections.abc import Iterable, Mapping, Sequence

from bench import reference
from bench.common import ROOT
from gpusources.config.options import OPTIONS
from gpusources.config.tuning import parameter_groups, parameter_rows
from gpusources.inputs.band_options import BAND_OPTIONS
from gpusources.method.flags import DOUBTS, MEANINGS
from gpusources.outputs import columns
from gpusources.outputs.filaments import FILAMENT_COLUMNS
from gpusources.outputs.kinds import IMAGES, PAPER


def table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["| " + " | ".join(str(cell).replace("|", r"\|") for cell in row) + " |" for row in (heads, *rows)]
    return "\n".join([lines[0], "|---" * len(heads) + "|", *lines[1:]]) + "\n"


def _columns(declared: Mapping[str, columns.Declared], suffix: str = "") -> str:
    rows = [(f"`{name}{suffix}`", column.unit or "", column.description) for name, column in declared.items()]
    return table(("Column", "Unit", "Meaning"), rows)


def _options() -> str:
    rows = []
    for name, option in OPTIONS.items():
        flag = option.flags[0] if option.flags else "--" + name.replace("_", "-")
        rows.append(
            (f"`{name}`", f"`{flag} {option.metavar or ''}`".replace(" `", "`") * bool(option.typed), option.help)
        )
    return table(("Key", "Option", "Meaning"), rows)


def _published() -> str:
    """Return the table of the parameters in which the two presets of the paper differ."""
    groups = parameter_groups()
    rows = [
        (f"`{name}`", published, value, meaning)
        for (name, value, _, meaning), (_, published, _, _) in zip(
            parameter_rows(groups["paper"]), parameter_rows(groups["paper-2012"]), strict=True
        )
        if value != published
    ]
    return table(("Name", "`paper-2012`", "`paper`", "Meaning"), rows)


def tables() -> dict[str, str]:
    made = {
        "run options": _options(),
        "band options": table(
            ("Key", "Value", "Meaning"), [(f"`{k}`", f"`{o.metavar}`", o.help) for k, o in BAND_OPTIONS.items()]
        ),
        "source columns": _columns(columns.SOURCE_COLUMNS),
        "band columns": _columns(columns.BAND_COLUMNS, "_B"),
        "core columns": _columns(columns.CORE_COLUMNS),
        "on filament": _columns(columns.ON_FILAMENT),
        "edit columns": _columns(columns.EDIT_COLUMNS),
        "filament columns": table(("Column", "Meaning"), [(f"`{k}`", text) for k, text in FILAMENT_COLUMNS.items()]),
        "flags": table(("Bit", "Name", "Meaning"), [(int(flag), flag.name, text) for flag, text in MEANINGS.items()]),
        "doubts": table(("`doubt`", "Why"), [(f"`{doubt.name.lower()}`", text) for doubt, text in DOUBTS.items()]),
        "saves": table(
            ("`--save`", "Image", "Content"),
            [
                (f"`{kind.save}`", f"`{name}`", kind.content + ": paper preset only" * (kind.presets == PAPER))
                for name, kind in IMAGES.items()
                if kind.save
            ],
        ),
        "paper-2012 parameters": _published(),
    }
    for name in ("default", "paper", "filaments"):
        rows = [(f"`{key}`", *rest) for key, *rest in parameter_rows(parameter_groups()[name])]
        made[f"{name} parameters"] = table(("Name", "Default", "Range", "Meaning"), rows)
    return made


def updated(page: str) -> str:
    made = tables()
    return re.sub(r"(?m)^(<!-- (.+) -->\n)(\|.*\n)*", lambda found: found[1] + made[found[2]], page)


if __name__ == "__main__":
    (ROOT / "docs/reference.md").write_text(reference.page(), encoding="utf-8")
    for path in (ROOT / "docs").glob("*.md"):
        path.write_text(updated(path.read_text(encoding="utf-8")), encoding="utf-8")
