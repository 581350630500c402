"""What the jobs of one sweep tell each other and its command, from any process or machine."""

import contextlib
import json
import shutil
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser

from specgrad.errors import InputError
from specgrad.files.run_format import FAILURES, SUMMARY
from specgrad.files.storage import write_atomic


def remove_unused(folder: Path) -> None:
    """Remove a folder that holds only what is written before a job can refuse."""
    with contextlib.suppress(OSError):
        if (found := set(folder.iterdir())) <= {folder / ".lock", folder / "multirun.yaml"}:
            for path in found:
                path.unlink()
            folder.rmdir()


class Journal:
    """A folder inside the sweep's, which lasts as long as the command that ``token`` names."""

    def __init__(self, sweep: Path, token: str) -> None:
        self.path = sweep.absolute() / f".jobs-{token}"

    def take(self, job: int, name: str) -> bool:
        """Reserve the folder ``name`` for one job, which a scheduler may start a second time."""
        self.path.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(FileExistsError), (self.path / name).open("x") as file:
            file.write(f"{job}.")
        return (self.path / name).read_text() == f"{job}."

    def note_failure(self, job: int, overrides: list[str], error: Exception) -> None:
        """Hydra itself passes on only the first error."""
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        cause = kind + " ".join(str(error).split())
        with contextlib.suppress(OSError):  # a full disk must not hide the error itself
            write_atomic(self.path / f"{job}.json", json.dumps([job, overrides, cause]))

    def remove(self) -> None:
        """At the command's end."""
        shutil.rmtree(self.path, ignore_errors=True)


class Sweep:
    """Made before the jobs run, so that the folder can be left as it was if none of them starts."""

    def __init__(self, journal: Journal, overrides: Sequence[str]) -> None:
        self.journal, self._folder = journal, journal.path.parent
        parsed = OverridesParser.create().parse_overrides(list(overrides))
        self._shared = {item.get_key_element() for item in parsed if not item.is_sweep_override()}
        self._runs, self._entries = self._stamps(), set(self._folder.glob("*"))
        self._config = self._folder / "multirun.yaml"
        self._earlier = self._config.read_bytes() if self._config.exists() else None

    def close(self) -> str:
        """Write the report if a job stored anything. Return a line for each cause of failure."""
        failures = self._failures()
        for path in set(self._folder.glob("[0-9]*")) - self._entries:
            remove_unused(path)  # Hydra makes one for every job's number
        if self._stamps() != self._runs:
            from specgrad.report.sweep import report_sweep

            (self._folder / FAILURES).unlink(missing_ok=True)
            if failures:
                write_atomic(self._folder / FAILURES, failures + "\n")
            print(report_sweep(self._folder))
        elif self._earlier is not None:
            write_atomic(self._config, self._earlier)
        return failures

    def _stamps(self) -> dict[Path, tuple[int, int]]:
        stats = {path: path.stat() for path in self._folder.rglob(SUMMARY)}
        return {path: (stat.st_ino, stat.st_mtime_ns) for path, stat in stats.items()}

    def _failures(self) -> str:
        jobs: dict[str, list[str]] = {}
        noted = (json.loads(path.read_bytes()) for path in self.journal.path.glob("*.json"))
        for job, overrides, cause in sorted(noted):
            swept = " ".join(item for item in overrides if item.split("=")[0] not in self._shared)
            jobs.setdefault(cause, []).append(f"{job} ({swept})" if swept else str(job))
        return "\n".join(
            f"Job{'s' * (len(names) > 1)} {', '.join(names)}: {cause}"
            for cause, names in jobs.items()
        )
