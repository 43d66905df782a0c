"""The errors and the warning that the package raises on purpose."""

from collections.abc import Callable

Warn = Callable[[str], None]


class InputError(ValueError):
    """The input or the call is wrong. The message names the file, the cause and the remedy."""


class NumericalError(RuntimeError):
    """A value that is not finite arose inside the method, so no catalog can be trusted."""


class InputWarning(UserWarning):
    """Something about the input was assumed or looks wrong, and the run went on."""


class DeviceError(RuntimeError):
    """The GPU or its driver failed during a run."""
