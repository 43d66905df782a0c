"""The options that a message offers, made true for the command that shows it.

The layers below do not know which command runs. So their advice may name an option that only another command has.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

_OPTION = re.compile(r"(?<![\w/.-])--[a-z][a-z-]*[a-z]")
#: Such a quotation says itself whose its options are.
_QUOTED_COMMAND = re.compile(r"`gpusources [^`]*`")
#: While a command runs: that command, and what gives all commands by name.
_running: list[tuple[Any, Callable[[], Mapping[str, Any]]]] = []


@contextmanager
def running(command: Any, all_commands: Callable[[], Mapping[str, Any]]) -> Iterator[None]:
    """Have `with_owners` speak for one of the application's commands."""
    _running.append((command, all_commands))
    try:
        yield
    finally:
        _running.pop()


def _options_of(command: Any) -> set[str]:
    """Return the flags that a command takes."""
    return {flag for parameter in command.params for flag in (*parameter.opts, *parameter.secondary_opts)}


def with_owners(message: str) -> str:
    """Return a message that says which command has each option that it names and the running command lacks."""
    if not _running:
        return message
    command, all_commands = _running[-1]
    named = dict.fromkeys(_OPTION.findall(_QUOTED_COMMAND.sub("", message)))
    foreign = [option for option in named if option not in _options_of(command)]
    if not foreign:
        return message
    for name, other in all_commands().items():
        owned = [option for option in foreign if option in _options_of(other)]
        foreign = [option for option in foreign if option not in owned]
        if owned:
            listed = " and ".join(filter(None, [", ".join(owned[:-1]), owned[-1]]))
            message += f" Give {listed} to `gpusources {name}`, not to this command."
    return message
