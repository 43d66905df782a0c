"""Makes the text of docs/reference.md from the docstrings of the public names. `python -m bench.tables` writes it."""

import inspect
import re
import textwrap
from typing import Any

import gpusources
from gpusources.publishing.matching import Match
from gpusources.publishing.publication import Publication
from gpusources.run.dust_maps import DustMaps
from gpusources.run.single_scales import SingleScales

HEAD = """# Python reference

This page is made from the docstrings. [Python](python.md) shows the names in use. A class that `gpusources` does not
export is only ever returned by a function. Members that are not listed here are internal.
"""
FUNCTIONS = "extract", "batch", "load", "density", "decompose", "cores", "completeness", "edit", "match", "publish"
#: The classes, and those of their methods that are public.
CLASSES: dict[type, tuple[str, ...]] = {
    gpusources.Band: (),
    gpusources.Result: ("map", "plot", "source", "write"),
    gpusources.Survey: ("source", "write"),
    gpusources.Source: ("image", "model", "residual", "plot"),
    SingleScales: ("remainder",),
    DustMaps: ("write",),
    Match: ("write",),
    Publication: ("write",),
    gpusources.InputError: (),
    gpusources.InputWarning: (),
}


def _call(name: str, function: Any) -> str:
    """Return how a function is called, with its defaults and without its types."""
    if isinstance(function, property):
        return name
    kept = (p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values() if p.name != "self")
    return f"{name}{inspect.Signature(list(kept))}"


def _section(found: re.Match[str]) -> str:
    """Return a docstring's example as a block of code, or another of its sections as a list."""
    title, body = found[1], textwrap.dedent(found[2]).strip()
    if title == "Example":
        return f"```pycon\n{body}\n```\n"
    items = (" ".join(item.split()).split(": ", 1) for item in re.split(r"\n(?=\S)", body))
    start = "Raises " * (title == "Raises")
    return "".join(f"- {start}`{name}`: {meaning}\n" for name, meaning in items)


def _text(thing: Any) -> str:
    """Return the docstring of something as Markdown."""
    return re.sub(r"(?m)^(\w+):\n((?: .*\n)+)", _section, f"{inspect.getdoc(thing)}\n")


def page() -> str:
    """Return the whole page."""
    parts = [HEAD]
    for name in FUNCTIONS:
        function = getattr(gpusources, name)
        parts.append(f"## {name}\n\n`{_call(name, function)}`\n\n{_text(function)}")
    for kind, members in CLASSES.items():
        call = f"`{_call('Band', kind.__init__)}`\n\n" if kind is gpusources.Band else ""
        parts.append(f"## {kind.__name__}\n\n{call}{_text(kind)}")
        parts += [f"### `{_call(name, getattr(kind, name))}`\n\n{_text(getattr(kind, name))}" for name in members]
    return "\n".join(parts)
