from concurrent.futures import Future

import pytest

from scamodel.parallel import worker
from scamodel.parallel.crew import Crew


class InlineCrew(Crew):
    """Workers without processes. Everything still travels as bytes; `before_call` can stage a mishap."""

    def __init__(self, size):
        super().__init__(size)
        self.messages, self.before_call = [], lambda seat: None

    def _send(self, seat, message):
        self.messages.append(len(message))
        self.before_call(seat)
        call = Future()
        call.set_result(worker.serve(message))
        return call

    def desk(self, seat):
        return worker._DESKS[self.name, seat]

    def replace(self, seat):
        worker._DESKS.pop((self.name, seat), None)

    def halt(self):
        worker.halt(self.name)

    def close(self):
        worker.dismiss(self.name)


@pytest.fixture
def inline():
    crews = []

    def hire(size):
        crews.append(InlineCrew(size))
        return crews[-1]

    yield hire
    for crew in crews:
        crew.close()
