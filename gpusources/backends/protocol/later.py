"""Answers that the host asks of the device now and reads later, so that one wait serves many questions.

Work that asks several questions in turn is a coroutine, which awaits each answer. `Backend.in_turns` runs such work for
all bands side by side, and `finished` runs one alone. No event loop is involved.
"""

from collections.abc import Callable, Coroutine, Generator
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")
Other = TypeVar("Other")
Work = Coroutine[Any, Any, Value]


class Later(Generic[Value]):
    """An answer of the device. `get` returns it, and waits for the device only if no later wait has brought it.

    The arrays that a question reads must not change until its answer has been read.
    """

    def __init__(self, get: Callable[[], Value]) -> None:
        self.get = get

    @staticmethod
    def known(value: Other) -> "Later[Other]":
        """Return an answer that is already there."""
        return Later(lambda: value)

    def then(self, use: Callable[[Value], Other]) -> "Later[Other]":
        """Return the answer that `use` makes of this one."""
        return Later(lambda: use(self.get()))

    def __await__(self) -> Generator[None, None, Value]:
        yield  # the other work asks its questions first
        return self.get()


def side_by_side(works: list[Work[Value]]) -> list[Value]:
    """Return the results of some work, each of which is run in turn up to its next question."""
    running, results = dict(enumerate(works)), {}
    try:
        while running:
            for number, work in list(running.items()):
                try:
                    work.send(None)
                except StopIteration as end:
                    results[number] = end.value
                    del running[number]
    finally:
        for work in running.values():
            work.close()
    return [results[number] for number in range(len(works))]


def finished(work: Work[Value]) -> Value:
    """Return the result of one piece of work."""
    return side_by_side([work])[0]
