"""What goes to and from the GPU. Small tables go in one piece, and all open questions share one wait."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, islice

import cupy
import cupyx
import numpy as np

from gpusources.backends.arrays import ArrayOperations
from gpusources.backends.cuda.launch import Launcher
from gpusources.backends.protocol import Array, Later

ALIGNMENT = 256  # bytes, as an array of its own would have


@dataclass
class Question:
    """Work that is put off until an answer is read. `launch` takes its `tables` on the device, and gives an array."""

    launch: Callable[..., Array] | None
    tables: Sequence[np.ndarray]
    answer: np.ndarray | None = None


class Transfers(ArrayOperations):
    """The base of the CUDA backend. CuPy sends an upload through a pinned buffer, and does not wait for it."""

    xp = cupy
    _run: Launcher

    def __init__(self) -> None:
        self._constants: dict[int, Array] = {}
        self._questions: list[Question] = []

    def upload_all(self, tables: Sequence[np.ndarray]) -> list[Array]:
        if not tables:
            return []
        starts = [0, *accumulate(-(-table.nbytes // ALIGNMENT) * ALIGNMENT for table in tables)]
        spans = [slice(start, start + table.nbytes) for start, table in zip(starts, tables, strict=False)]
        packed = np.empty(starts[-1], np.uint8)
        for span, table in zip(spans, tables, strict=True):
            packed[span].view(table.dtype).reshape(table.shape)[...] = table
        sent = self.upload(packed)
        return [sent[span].view(table.dtype).reshape(table.shape) for span, table in zip(spans, tables, strict=True)]

    def constants(self, *tables: np.ndarray) -> list[Array]:
        """Return tables that never change on the device. Each is sent once, and stays as long as the host has it."""
        new = [table for table in tables if id(table) not in self._constants]
        for table, sent in zip(new, self.upload_all(new), strict=True):
            self._constants[id(table)] = sent
            weakref.finalize(table, self._constants.pop, id(table), None).atexit = False
        return [self._constants[id(table)] for table in tables]

    def fetch(self, array: Array) -> Later[np.ndarray]:
        return self._ask(lambda: array)

    def _ask(self, launch: Callable[..., Array], *tables: np.ndarray) -> Later[np.ndarray]:
        """Return, for later, the array that `launch` makes of some tables."""
        self._questions.append(question := Question(launch, tables))

        def answer() -> np.ndarray:
            if question.answer is None:
                self._answer_all()
            assert question.answer is not None
            return question.answer

        return Later(answer)

    def _answer_all(self) -> None:
        """Answer all open questions, with one upload and one wait. This is the only place where the host waits."""
        questions, self._questions = self._questions, []
        tables = iter(self.upload_all([table for question in questions for table in question.tables]))
        answers = []
        for question in questions:
            assert question.launch is not None
            made = question.launch(*islice(tables, len(question.tables)))
            question.launch = None  # which lets go of the images that it read
            answers.append(
                cupyx.empty_pinned(made.shape, made.dtype) if made.size else np.empty(made.shape, made.dtype)
            )
            if made.size:
                cupy.asnumpy(made, out=answers[-1], blocking=False)
        cupy.cuda.get_current_stream().synchronize()
        for question, answer in zip(questions, answers, strict=True):
            question.answer = answer
