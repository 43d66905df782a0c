"""Writes docs/parameters.md from the code: the parameters of both presets, and the weights of the score."""

from bench.common import ROOT
from gpusources.config.tuning import parameter_groups, parameter_rows
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.paper.parameters import PUBLISHED

PATH = ROOT / "docs" / "parameters.md"
LITERAL = ",".join(f"{name}={str(value).lower()}" for name, value in PUBLISHED.items())
INTRODUCTION = f"""\
# Parameters

`--set NAME=VALUE`, a table `[method]` in `run.toml`, or `method={{...}}` in Python changes any of these. The catalog's
metadata records them all, and `gpusources parameters` lists them. `python -m bench.tables` writes this page.

```sh
gpusources extract 250.fits 350.fits --set threshold=0.6 -o surer
```

This gives the method as it was published in 2012:

```sh
gpusources extract 250.fits 350.fits --preset paper --no-density --set {LITERAL} -o published
```
"""


def table(heads: tuple[str, ...], rows: list[tuple[object, ...]]) -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (heads, *rows)]
    return "\n".join([lines[0], "|---" * len(heads) + "|", *lines[1:]]) + "\n"


def page() -> str:
    text = INTRODUCTION
    for name, group in parameter_groups().items():
        rows = [(f"`{key}`", *rest) for key, *rest in parameter_rows(group)]
        title = "Filaments" if name == "filaments" else f"The {name} preset"
        text += f"\n## {title}\n\n" + table(("Name", "Default", "Range", "Meaning"), rows)
    retired = ", ".join(f"`{name}`" for name in DefaultParameters.retired)
    text += f"\nThe default preset still accepts these names, with a warning, and ignores them: {retired}.\n"
    return text


if __name__ == "__main__":
    PATH.write_text(page(), encoding="utf-8")
