"""Multi-scale, multi-wavelength source extraction. The names in `__all__` are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpusources.errors import InputError, InputWarning

if TYPE_CHECKING:
    from gpusources.api import batch, completeness, cores, decompose, density, edit, extract, load, match, publish
    from gpusources.inputs.request import Band
    from gpusources.results.result import Result
    from gpusources.results.source import Source
    from gpusources.results.survey import Survey

__version__ = "0.4.0"
__all__ = [
    "Band",
    "InputError",
    "InputWarning",
    "Result",
    "Source",
    "Survey",
    "__version__",
    "batch",
    "completeness",
    "cores",
    "decompose",
    "density",
    "edit",
    "extract",
    "load",
    "match",
    "publish",
]
_HOMES = dict.fromkeys(
    ("extract", "batch", "load", "completeness", "density", "decompose", "cores", "edit", "match", "publish"), "api"
)
_HOMES |= {"Source": "results.source"}
_HOMES |= {"Result": "results.result", "Survey": "results.survey", "Band": "inputs.request"}


def __getattr__(name: str) -> Any:
    """Return a public name, imported on first use, so that `gpusources --help` need not wait for astropy and numba."""
    if name not in _HOMES:
        raise AttributeError(f"module 'gpusources' has no attribute {name!r}")
    return getattr(import_module(f"gpusources.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
