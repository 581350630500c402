"""What the jobs of one sweep tell each other and its command, from any process or machine."""

import contextlib
import json
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from specgrad.errors import InputError, in_one_line
from specgrad.files.run_format import FAILURES, SUMMARY, check_unused
from specgrad.files.storage import OccupiedError, sole_writer, write_atomic


@dataclass(frozen=True)
class SweepPlan:
    """What a job cannot tell from its own configuration."""

    is_numbered: bool  # whether the folders have Hydra's numbers, and not names of the user's
    varied: Sequence[str]  # keys of the command line
    optimizers: Sequence[dict[str, Any]]  # the name or the target of each


def conclude(folder: Path, failures: str) -> None:
    """End a sweep or a stack: note its failures, name its runs for TensorBoard, and report."""
    from specgrad.report.sweep import report_sweep
    from specgrad.training.events import name_runs

    (folder / FAILURES).unlink(missing_ok=True)
    if failures:
        write_atomic(folder / FAILURES, failures + "\n")
    if any(folder.rglob(SUMMARY)):
        name_runs(folder)
        print(report_sweep(folder))


def remove_unused(folder: Path) -> None:
    """Remove a folder that holds only what is written before a job can refuse."""
    with contextlib.suppress(OSError):
        if (found := set(folder.iterdir())) <= {folder / ".lock", folder / "multirun.yaml"}:
            for path in found:
                path.unlink()
            folder.rmdir()


def journal_in(sweep: Path, token: str) -> Path:
    """A folder inside the sweep's, which lasts as long as the command that ``token`` names."""
    return sweep.absolute() / f".jobs-{token}"


@dataclass(frozen=True)
class SweepJob:
    """One job's view of its sweep."""

    plan: SweepPlan
    journal: Path
    number: int

    def take(self, name: str) -> bool:
        """Reserve a folder or a run for this job, which a scheduler may start a second time.

        It is false if another job has done so.
        """
        self.journal.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(FileExistsError), (self.journal / name).open("x") as file:
            file.write(f"{self.number}.")
        return (self.journal / name).read_text() == f"{self.number}."

    def note_failure(self, overrides: list[str], error: Exception) -> None:
        """Hydra itself passes on only the first error."""
        is_worded = isinstance(error, InputError)
        cause = " ".join(str(error).split()) if is_worded else in_one_line(error)
        note = [self.number, overrides, cause, isinstance(error, OccupiedError)]
        with contextlib.suppress(OSError):  # a full disk must not hide the error itself
            write_atomic(self.journal / f"{self.number}.json", json.dumps(note))


class Sweep:
    """Holds the folder for one command, and leaves it as it was if none of the jobs starts.

    A second command that may add to the folder waits for the first. One that may not is refused.
    """

    def __init__(self, journal: Path, plan: SweepPlan, resume: bool) -> None:
        self._journal, self._plan, self._folder = journal, plan, journal.parent
        is_new = plan.is_numbered and not resume
        with contextlib.ExitStack() as held:
            held.enter_context(sole_writer(self._folder, wait=not is_new))
            if is_new:
                check_unused(self._folder)
            self._runs, self._entries = self._stamps(), set(self._folder.rglob("*/"))
            self._config = self._folder / "multirun.yaml"
            self._earlier = self._config.read_bytes() if self._config.exists() else None
            held.callback(shutil.rmtree, journal, ignore_errors=True)
            self.release = held.pop_all().close

    def close(self) -> str:
        """Write the report if a job stored anything. Return a line for each cause of failure."""
        for path in sorted(set(self._folder.rglob("*/")) - self._entries, reverse=True):
            if path != self._journal:
                remove_unused(path)  # Hydra makes one for every job
        if self._stamps() != self._runs:
            # A job that found its folder taken has not failed at the run that is there.
            conclude(self._folder, self._failures(with_refusals=False))
        elif self._earlier is not None:
            write_atomic(self._config, self._earlier)
        return self._failures(with_refusals=True)

    def _stamps(self) -> dict[Path, tuple[int, int]]:
        stats = {path: path.stat() for path in self._folder.rglob(SUMMARY)}
        return {path: (stat.st_ino, stat.st_mtime_ns) for path, stat in stats.items()}

    def _failures(self, with_refusals: bool) -> str:
        from specgrad.report.wording import failures_in_words

        failures = []
        noted = (json.loads(path.read_bytes()) for path in self._journal.glob("*.json"))
        for job, overrides, cause, is_refusal in sorted(noted):
            items = (item.lstrip("+") for item in overrides)
            swept = " ".join(item for item in items if item.split("=")[0] in self._plan.varied)
            if with_refusals or not is_refusal:
                failures.append((f"{job} ({swept})" if swept else str(job), cause))
        return failures_in_words("Job", failures)
