"""The commands of one partitioned run, in order. A new worker that replays them takes a lost one's place."""

import time
import uuid
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import numpy as np

from scamodel.parallel.crew import MOST_LOSSES, Crew, lost_for_good
from scamodel.parallel.member import Member
from scamodel.parallel.packing import pack, unpack
from scamodel.parallel.shares import Share
from scamodel.parallel.worker import Desk, Lost
from scamodel.quiet import quietly

Command = tuple[str, tuple[Any, ...]]  # a method of `Member`, and its arguments
_QUERIES = ("measure", "is_strained", "gram", "gather")  # they change nothing, so a replay skips them


class Journal:
    """Commands wait here until an answer is needed, and then travel together.

    A worker skips the commands that it has already followed. So sending some twice does no harm, and
    Ctrl-C may strike at any line.
    """

    def __init__(self, crew: Crew, shares: Sequence[Share], deadline: float) -> None:
        self._crew, self._deadline, self._name = crew, deadline, uuid.uuid4().hex
        self._shares = [pack(share) for share in shares]
        self._entries: list[list[Command]] = []  # each has one command per seat
        self._followed: dict[int, int] = {}  # how many entries, by each seat that has its share

    def tell(self, method: str, *args: Any) -> None:
        self._entries.append([(method, args)] * len(self._shares))

    def tell_each(self, method: str, args: Sequence[tuple[Any, ...]]) -> None:
        self._entries.append([(method, own) for own in args])

    def ask(self, method: str, *args: Any) -> list[Any]:
        """Every seat's answer, in one round trip."""
        self.tell(method, *args)
        seats = range(len(self._shares))
        calls, answers, losses = {self._call(seat): seat for seat in seats}, {}, Counter[int]()
        while calls:
            for call in self._crew.finished(calls):
                seat = calls.pop(call)
                try:
                    self._followed[seat], answers[seat] = self._crew.answer(call)
                except Lost as loss:
                    losses[seat] += 1
                    if losses[seat] == MOST_LOSSES:
                        raise lost_for_good(loss) from loss
                    self._followed.pop(seat, None)
                    self._crew.replace(seat)
                if self._followed.get(seat) != len(self._entries):
                    calls[self._call(seat)] = seat
        return [answers[seat] for seat in seats]

    def _call(self, seat: int) -> Future[bytes]:
        if seat not in self._followed:
            return self._crew.submit(seat, _take_on, self._name, self._shares[seat])
        first = self._followed[seat]
        commands = [entry[seat] for entry in self._entries[first:]]
        return self._crew.submit(
            seat, _follow, self._name, first, commands, self._deadline - time.perf_counter()
        )


@dataclass
class _Follower:
    member: Member
    followed: int = 0
    answer: Any = None


def _take_on(desk: Desk, name: str, packed: bytes) -> tuple[int, None]:
    with quietly():
        desk.job, desk.state = name, _Follower(Member(unpack(packed)))
    return 0, None


def _follow(
    desk: Desk, name: str, first: int, commands: list[Command], seconds_left: float
) -> tuple[int, Any]:
    """How many commands have now been followed, and the answer to the last."""
    follower, deadline = desk.state_of(name), time.perf_counter() + seconds_left
    if follower.followed < first:
        raise Lost("it missed some commands")
    for method, args in commands[follower.followed - first :]:
        is_last = follower.followed + 1 == first + len(commands)
        follower.member.space.deadline = deadline if is_last else np.inf  # what is replayed did finish
        if is_last or method not in _QUERIES:
            follower.answer = getattr(follower.member, method)(*args)
        follower.followed += 1
    return follower.followed, follower.answer
