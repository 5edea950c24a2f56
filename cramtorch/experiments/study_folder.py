"""A study on disk. Each finished block is saved under `blocks/`, so an interrupted study loses one block at most."""

import json
from dataclasses import asdict
from pathlib import Path

import filelock
import safetensors.torch

from cramtorch.errors import CramError
from cramtorch.evaluation.settings import ESTIMATORS
from cramtorch.evaluation.summary import versions
from cramtorch.evaluation.verdict import VERDICTS, verdict
from cramtorch.experiments.experiment import LEARNING_KEYS, Experiment, check_same_config
from cramtorch.experiments.study import EFFECTIVE_SHARE, FIELDS, Outcomes, join, run_blocks, summarise
from cramtorch.findings import StudyFindings
from cramtorch.inputs import as_whole_number
from cramtorch.reports.files import write_csv, write_study
from cramtorch.reports.terminal import progress
from cramtorch.store.layout import LOCK, PARTIAL, write_file

_CONFIG = "config.json"
_COLUMNS = [*(f"{name}.{field}" for name in ESTIMATORS for field in FIELDS), EFFECTIVE_SHARE]


def study(
    experiment: Experiment, n_replications: int, folder: Path, resume: bool = False, show_progress: bool = False
) -> StudyFindings:
    """Write `summary.csv`, `replications.csv` and `study.json`. A resumed study may ask for more replications."""
    as_whole_number("replications", n_replications, 2)
    saved = folder / "blocks"
    saved.mkdir(parents=True, exist_ok=True)
    try:
        with (
            filelock.FileLock(saved / LOCK, blocking=False),
            progress("Replications", n_replications, show_progress) as advance,
        ):
            blocks = _open(experiment, saved, resume)
            advance(done := sum(map(_length, blocks)))
            for replications, outcomes in run_blocks(experiment, range(done, n_replications)):
                write_file(saved, _block_name(replications.start), safetensors.torch.save(outcomes))
                blocks.append(outcomes)
                advance(len(replications))
    except filelock.Timeout:
        raise CramError(f"{folder}: another study is writing here. Give another output_dir.") from None

    joined = join(blocks)
    outcomes = {name: joined[name][:n_replications] for name in _COLUMNS if name in joined}
    columns = {"replication": list(range(n_replications))} | {
        name: column.tolist() for name, column in outcomes.items()
    }
    write_csv(folder / "replications.csv", list(columns), zip(*columns.values(), strict=True))
    levels = [verdict(share) for share in columns.get(EFFECTIVE_SHARE, [])]
    findings = StudyFindings(
        summary=summarise(outcomes),
        confidence=experiment.settings.confidence,
        verdicts={level: levels.count(level) / len(levels) for level in VERDICTS if levels},
        dataset=asdict(experiment.dataset.summary),
        config=experiment.config,
        versions=dict(versions()),
    )
    write_study(findings, folder)
    return findings


def _open(experiment: Experiment, saved: Path, resume: bool) -> list[Outcomes]:
    """The blocks that are finished, from the first replication on."""
    settings = {name: value for name, value in asdict(experiment.settings).items() if name != "memory_mb"}
    config = {key: experiment.config.get(key) for key in LEARNING_KEYS} | {"evaluation": settings}
    text = json.dumps(config, indent=1)
    (saved / PARTIAL).unlink(missing_ok=True)
    if not (saved / _block_name(0)).exists():
        write_file(saved, _CONFIG, text.encode())
        return []
    if not resume:
        raise CramError(
            f"{saved.parent}: a study is already there. Give another output_dir, or set resume=true to go on."
        )
    blocks: list[Outcomes] = []
    path = saved / _CONFIG
    try:
        check_same_config(json.loads(text), json.loads(path.read_text()), tuple(config))
        while (path := saved / _block_name(sum(map(_length, blocks)))).exists():
            blocks.append(safetensors.torch.load(path.read_bytes()))
    except (json.JSONDecodeError, FileNotFoundError, safetensors.SafetensorError):
        raise CramError(f"{path}: is damaged. Restore it, or start anew in another output_dir.") from None
    return blocks


def _block_name(first_replication: int) -> str:
    return f"{first_replication:09d}.safetensors"


def _length(outcomes: Outcomes) -> int:
    return len(next(iter(outcomes.values())))
