"""What runs in a worker, local or Dask's: one entry point, and the state that it keeps between calls."""

import os
import pickle
import signal
import socket
import sys
import threading
from collections import deque
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from scamodel.parallel.packing import portable


class Lost(Exception):
    """The worker, or what it was keeping, is gone."""


@dataclass
class Desk:
    """What one seat of a crew keeps.

    Attributes:
        job: Names what `state` belongs to.
        halted: Set when the caller has pressed Ctrl-C.
    """

    job: str = ""
    state: Any = None
    halted: threading.Event = field(default_factory=threading.Event)

    def state_of(self, job: str) -> Any:
        if job != self.job:
            raise Lost("it no longer has its data")
        return self.state


_DESKS: dict[tuple[str, int], Desk] = {}
_SHELTERED: dict[str, Any] = {}  # by crew, the handler of Ctrl-C to put back
_DISMISSED: deque[str] = deque(maxlen=1000)
_TURN = (
    threading.Lock()
)  # Dask may call from several threads, but nodes and CVXPY problems are not safe there


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def serve(message: bytes) -> bytes:
    """Run `function(desk, *args)`. The reply holds its value, and the error if it raised one."""
    crew, seat, function, args = pickle.loads(message)
    with _TURN, _thread_pools().limit(limits=1), np.errstate(all="ignore"):
        try:
            if crew in _DISMISSED:  # a call that was on its way must not leave state behind
                raise Lost("its crew was dismissed")
            return cloudpickle.dumps((function(_DESKS.setdefault((crew, seat), Desk()), *args), None))
        except Exception as error:
            return cloudpickle.dumps((None, portable(error)))


def halt(crew: str) -> None:
    """Ask the runs of a crew in this process to end after their present round."""
    for (owner, _), desk in list(_DESKS.items()):
        if owner == crew:
            desk.halted.set()


def process_group() -> tuple[str, int]:
    """Processes for which this is equal get the same Ctrl-C."""
    return socket.gethostname(), 0 if sys.platform == "win32" else os.getpgrp()


def shelter(crew: str, group: tuple[str, int]) -> None:
    """Ignore a Ctrl-C that is meant for the caller, until the crew is dismissed.

    It would end the workers of a `LocalCluster`, and with them the best point of the run.
    """
    if group == process_group() and threading.current_thread() is threading.main_thread():
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        _SHELTERED[crew] = next(iter(_SHELTERED.values()), handler)


def dismiss(crew: str) -> None:
    """Drop all that a crew keeps in this process."""
    handler = _SHELTERED.pop(crew, None)
    if handler is not None and not _SHELTERED:
        signal.signal(signal.SIGINT, handler)
    _DISMISSED.append(crew)
    halt(crew)
    for key in list(_DESKS):
        if key[0] == crew:
            _DESKS.pop(key, None)
