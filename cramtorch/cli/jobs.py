"""A sweep's jobs, known by their settings. Hydra's numbers shift when a sweep is resumed with more values."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from cramtorch.errors import CramError
from cramtorch.reports.files import RESULT_FILE, STUDY_FILE
from cramtorch.reports.wording import flatten
from cramtorch.results import Job
from cramtorch.store.atomic_files import write_atomically

JOB = "job.json"
# These change no result.
_CONTROLS = {"output_dir", "resume", "details", "workers", "launcher", "sweeper", "max_steps", "max_rows", "round_trip"}
# These may change while a job stays the same one, which is then evaluated again or given more replications.
_ADJUSTABLE = _CONTROLS | {"confidence", "variance", "splitting", "evaluation", "device", "replications", "experiment"}
_SEEDS = ("seed", "replication")


@dataclass(frozen=True)
class JobNote:
    """A job's `job.json`.

    Attributes:
        folder, settings, error: as in `Job`.
        values: the choice of each config group, and then every key of the config.
        objective: what the job returned to the sweeper.
    """

    folder: str
    settings: dict[str, Any]
    error: str | None
    values: dict[str, Any] = field(default_factory=dict)
    version: str | None = None
    objective: float | None = None

    @classmethod
    def read(cls, path: Path) -> "JobNote":
        try:
            note = replace(cls(**json.loads(path.read_bytes())), folder=path.parent.name)
            return note if note.values else replace(note, values=_config_of_result(path.parent) | note.settings)
        except (ValueError, TypeError):
            raise CramError(f"{path}: is damaged. Delete that job's folder, and resume the sweep.") from None

    def write(self, sweep: Path) -> None:
        write_atomically(sweep / self.folder / JOB, json.dumps(asdict(self)).encode())

    def is_same_job(self, other: "JobNote") -> bool:
        """A key that only one of them has was added by a later release, unless it is an argument of a user's class."""
        keys = {*self.values} & {*other.values}
        if self.version == other.version:
            keys |= {key for key in (*self.values, *other.values) if key.startswith(("algorithm.", "dataset."))}
        swept = {*self.settings, *other.settings}
        keys = {key for key in keys if key in swept or key.partition(".")[0] not in _ADJUSTABLE}
        return all(self.values.get(key) == other.values.get(key) for key in keys)

    def answers(self, other: "JobNote", sweep: Path) -> bool:
        """Whether this job has finished with just the result that the other would give."""
        keys = {*self.values, *other.values} - _CONTROLS
        is_alike = self.version == other.version and all(self.values.get(key) == other.values.get(key) for key in keys)
        return is_alike and self.error is None and bool(_config_of_result(sweep / self.folder))


def read_notes(sweep: Path) -> list[JobNote]:
    """In the order of their numbers."""
    paths = sorted(sweep.glob(f"*/{JOB}"), key=lambda path: (len(path.parent.name.partition("_")[0]), path.parent.name))
    return [JobNote.read(path) for path in paths]


def free_folder(name: str, notes: Iterable[JobNote]) -> str:
    """Hydra's name for a new job, under the next number if an earlier job has its own."""
    number, _, rest = name.partition("_")
    taken = {note.folder.partition("_")[0] for note in notes}
    if not number.isdecimal() or number not in taken:
        return name
    return f"{max(int(each) for each in taken if each.isdecimal()) + 1}_{rest}"


def as_jobs(notes: list[JobNote]) -> list[Job]:
    """Named by every key that was ever swept, and any that a resumption changed, so that only seeds are pooled."""
    keys = [*dict.fromkeys(key for note in notes for key in note.settings)]
    while (key := _unnamed_difference(notes, keys)) is not None:
        keys.append(key)
    return [Job(n.folder, {key: n.values[key] for key in keys if key in n.values}, n.error) for n in notes]


def _unnamed_difference(notes: list[JobNote], keys: list[str]) -> str | None:
    firsts: dict[str, JobNote] = {}
    for note in notes:
        first = firsts.setdefault(json.dumps([note.values.get(key) for key in keys if key not in _SEEDS]), note)
        for key, value in note.values.items():
            is_telling = key not in keys and key.partition(".")[0] not in _ADJUSTABLE
            if is_telling and first.values.get(key, value) != value:
                return key
    return None


def _config_of_result(folder: Path) -> dict[str, Any]:
    for name in (RESULT_FILE, STUDY_FILE):
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            return flatten(json.loads((folder / name).read_bytes())["config"])
    return {}
