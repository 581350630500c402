"""The worker process: a job in on each line of stdin, "started" and then its row out."""

import json
import os
import queue
import sys
import threading
import traceback
from typing import Any, TextIO

from specgrad.bench.process_tree import ProcessTree
from specgrad.errors import RuleError, is_out_of_memory


def main() -> None:
    """Serve jobs until stdin closes."""
    # A user's method may print or read, so the protocol moves to descriptors of its own.
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    jobs: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, jobs), daemon=True).start()

    import torch

    from specgrad.bench.job import run_job

    torch.set_num_threads(1)

    def reply(message: Any) -> None:
        print(json.dumps(message), file=replies, flush=True)

    while True:
        try:
            reply(run_job(json.loads(jobs.get()), on_start=lambda: reply("started")))
        except RuleError as error:
            reply({"status": "crashed", "message": str(error)})
        except Exception as error:
            status = "out_of_memory" if is_out_of_memory(error) else "crashed"
            place = traceback.extract_tb(error.__traceback__)[-1]
            message = f"{type(error).__name__}: {error} (in {place.name}, line {place.lineno})"
            reply({"status": status, "message": message})


def _listen(requests: TextIO, jobs: "queue.SimpleQueue[str]") -> None:
    for line in requests:
        jobs.put(line)
    sys.stderr.flush()
    ProcessTree(os.getpid()).kill()  # the runner is gone, perhaps killed in the middle of a run


if __name__ == "__main__":
    main()
