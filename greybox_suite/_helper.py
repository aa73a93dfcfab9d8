"""A Helper: a copy of this process that does one piece of work, and hands back the result.

It is made by `fork`, so it has the libraries, the data and the compiled models at once. Nothing depends on it: where it
dies, hangs or fails, there is no result, and the caller does the work itself.
"""

import contextlib
import os
import pickle
import select
import signal
import tempfile
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO, Any, Generic, NoReturn, TypeVar

import cloudpickle

Result = TypeVar("Result")

_PATIENCE = 5.0  # seconds without any use of the processor, after which a helper is taken to hang


class _Writer(cloudpickle.Pickler):
    """Writes only the position of an object that the other process has too, so that it stays one object there."""

    def __init__(self, file: IO[bytes], known: list[object]) -> None:
        super().__init__(file)
        self._positions = {id(thing): position for position, thing in enumerate(known)}

    def persistent_id(self, thing: object) -> int | None:
        return self._positions.get(id(thing))


class _Reader(pickle.Unpickler):
    def __init__(self, file: IO[bytes], known: list[object]) -> None:
        super().__init__(file)
        self._known = known

    def persistent_load(self, position: Any) -> object:
        return self._known[position]


class Helper(Generic[Result]):
    """Begins the work at once, or raises OSError. Where the result refers to a `known` object, that is not copied."""

    def __init__(self, work: Callable[[], Result], known: Iterable[object]) -> None:
        self._known = list(known)
        with contextlib.ExitStack() as resources, contextlib.ExitStack() as only_for_the_helper:
            self._file = resources.enter_context(tempfile.TemporaryFile())
            self._ended, ending = os.pipe()  # nothing is sent: it closes when the helper is done, or dies
            resources.callback(os.close, self._ended)
            only_for_the_helper.callback(os.close, ending)
            # Python warns that another thread may hold a lock which the copy needs. That helper would be given up.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                self._process = os.fork()
            if not self._process:
                self._serve(work, ending)
            self._resources = resources.pop_all()
        self._is_open, self._processor_time = True, list[str]()

    def _serve(self, work: Callable[[], Result], ending: int) -> NoReturn:
        """This is all that the copy does. It must never return into the caller's program, or run its handlers."""
        try:
            for number in signal.valid_signals():
                if callable(signal.getsignal(number)):
                    signal.signal(number, signal.SIG_DFL)
            _Writer(self._file, self._known).dump(work())
            self._file.flush()
            os.close(ending)
        finally:
            os._exit(0)

    def fileno(self) -> int:
        """It is ready to be read once the helper is done."""
        return self._ended

    @property
    def is_busy(self) -> bool:
        return self._is_open and not _one_is_done([self], 0)

    def stop_if_it_hangs(self) -> None:
        """That is, if it has not used the processor since this was last called."""
        before = self._processor_time
        with contextlib.suppress(OSError):
            self._processor_time = Path(f"/proc/{self._process}/stat").read_text().rpartition(")")[2].split()[11:13]
        if self._processor_time == before:
            self.stop()

    def result(self) -> Result | None:
        """Waits for it. It can be had once."""
        while self.is_busy:
            wait_for_one([self])
        try:
            self._file.seek(0)
            result: Result = _Reader(self._file, self._known).load()
        except Exception:  # the file is unfinished, or closed
            return None
        finally:
            self.stop()
        return result

    def stop(self) -> None:
        if self.is_busy:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._process, signal.SIGKILL)
        self._is_open, self._known = False, []
        self._resources.close()

    def has_gone(self, wait: bool = False) -> bool:
        """Whether it has been stopped, and the system has cleared its process away, which takes a moment."""
        try:
            return not self._is_open and os.waitpid(self._process, 0 if wait else os.WNOHANG)[0] != 0
        except ChildProcessError:  # the caller's program clears its processes away itself
            return True


def _one_is_done(helpers: Sequence[Helper[Any]], seconds: float) -> bool:
    watch = select.poll()
    for helper in helpers:
        watch.register(helper, select.POLLIN)
    return bool(watch.poll(1000 * seconds))


def wait_for_one(helpers: Sequence[Helper[Any]]) -> None:
    """Until one of them is done, or some seconds have passed."""
    if helpers and not _one_is_done(helpers, _PATIENCE):
        for helper in helpers:
            helper.stop_if_it_hangs()
