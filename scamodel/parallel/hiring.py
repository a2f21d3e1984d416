"""From the `workers=` argument to a crew."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from numbers import Integral
from typing import Any

from scamodel.errors import ModelError
from scamodel.parallel.crew import Crew
from scamodel.parallel.processes import Processes


@contextmanager
def hired(workers: Any) -> Iterator[Crew | None]:
    """The crew for one solve or sweep; None to work in this process. A given crew is its owner's to close."""
    is_count = isinstance(workers, Integral) and not isinstance(workers, bool) and int(workers) >= 1
    distributed = sys.modules.get("distributed")  # whoever has a client has imported it
    if workers is None or isinstance(workers, Crew):
        yield workers
    elif is_count and workers == 1:
        yield None
    elif is_count:
        with closing(Processes(int(workers))) as crew:
            yield crew
    elif distributed is not None and isinstance(workers, distributed.Client):
        from scamodel.parallel.cluster import Cluster

        with closing(Cluster(workers)) as cluster:
            cluster.shelter()
            yield cluster
    else:
        raise ModelError(
            f"workers must be a number of processes from 1 up, or a distributed.Client, not {workers!r}. "
            'For a cluster, run pip install ".[cluster]" in the checkout and pass Client(address).'
        )
