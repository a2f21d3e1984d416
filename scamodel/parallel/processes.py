"""A crew of local processes. loky starts them afresh, without importing the caller's script again."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import Future
from contextlib import suppress

import loky
import psutil

from scamodel.parallel import worker
from scamodel.parallel.crew import Crew

_THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "RAYON_NUM_THREADS",
)
# By default, loky takes a worker that grows by 300 MB for leaking, and restarts it.
_ENVIRONMENT = dict.fromkeys(_THREAD_COUNTS, "1") | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}


class Processes(Crew):
    """Each seat has an executor with one process, which starts at the seat's first call."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._executors: dict[int, loky.ProcessPoolExecutor] = {}
        self._pids: dict[int, Future[int]] = {}

    def _send(self, seat: int, message: bytes) -> Future[bytes]:
        if seat not in self._executors:
            self._executors[seat] = loky.ProcessPoolExecutor(
                1,
                context=loky.backend.get_context("loky"),
                initializer=_settle_in,
                initargs=(self.name, os.getpid()),
                env=_ENVIRONMENT,
            )
            self._pids[seat] = self._executors[seat].submit(os.getpid)
        return self._executors[seat].submit(worker.serve, message)

    def replace(self, seat: int) -> None:
        self._pids.pop(seat, None)
        self._executors.pop(seat).shutdown(kill_workers=True)

    def halt(self) -> None:
        if sys.platform != "win32":  # there, only the console can deliver Ctrl-C, and it has
            for pid in self._pids.values():
                if pid.done() and pid.exception() is None:
                    with suppress(ProcessLookupError):
                        os.kill(pid.result(), signal.SIGINT)

    def close(self) -> None:
        for seat in list(self._executors):
            self.replace(seat)


def _settle_in(crew: str, parent: int) -> None:
    # A terminal sends Ctrl-C to the workers too, which must live on to hand over their best point.
    signal.signal(signal.SIGINT, lambda *_: worker.halt(crew))
    threading.Thread(target=_exit_after, args=(parent,), daemon=True).start()


def _exit_after(pid: int) -> None:
    """A parent that is killed, as a notebook's kernel is on restart, cannot end its workers."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(1)
