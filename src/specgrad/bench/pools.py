"""Where runs happen: in local processes, unless a study is given a Ray cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from specgrad.bench.supervisor import Supervisor
from specgrad.environment import available_cores
from specgrad.files.study_format import Job, Row

# It runs one job at a time. If it has ``release``, that is called when no job is left for it.
Slot = Callable[[Job], Row]


@contextmanager
def local_pool(workers: int | None) -> Iterator[list[Slot]]:
    """One slot for each worker process; by default, one for each core."""
    workers = workers or available_cores()
    supervisors = [Supervisor(workers) for _ in range(workers)]
    try:
        yield [supervisor.run for supervisor in supervisors]
    finally:
        for supervisor in supervisors:
            supervisor.close()
