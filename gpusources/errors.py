"""The errors and the warning that the package raises on purpose."""

from collections.abc import Callable

Warn = Callable[[str], None]


class InputError(ValueError):
    """The input or the call is wrong. The message names the file, the cause and the remedy."""


class AnotherRun(InputError):
    """A folder holds other results than those that are asked for."""


class NoImage(InputError):
    """A FITS file has no map. It may hold a table."""


class NumericalError(RuntimeError):
    """A value that is not finite arose inside the method, so no catalog can be trusted."""


class InputWarning(UserWarning):
    """Something about the input was assumed or looks wrong, and the run went on."""


class DeviceError(RuntimeError):
    """The GPU or its driver failed during a run."""


class Notice(str):
    """The text of a warning that code must tell from others. It does so by the type, and never by the words."""


class OddDistance(Notice):
    """No cloud or nearby galaxy is at the run's distance."""


class ThickDust(Notice):
    """Some cores are not optically thin."""


class FewTrials(Notice):
    """The trials leave the completeness limit uncertain."""


class NoDensity(Notice):
    """The column density could not be made again for another dust model."""


class SetAside(Notice):
    """Edits or trials in a folder do not belong to its new run, and were moved."""


def stored_warnings(messages: list[str]) -> dict[str, list[str]]:
    """Return warnings as plain values: their texts, and the names of their types."""
    return {"warnings": list(map(str, messages)), "warning_types": [type(message).__name__ for message in messages]}


def restored_warnings(warnings: list[str], warning_types: list[str]) -> list[str]:
    """Return the warnings that `stored_warnings` was given."""
    types = {kind.__name__: kind for kind in Notice.__subclasses__()}
    return [types.get(name, str)(text) for text, name in zip(warnings, warning_types, strict=True)]
