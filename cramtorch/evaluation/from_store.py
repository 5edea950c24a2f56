"""Evaluation from a store."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from cramtorch.calling import policy_calls
from cramtorch.errors import CramError
from cramtorch.estimators.log import Log
from cramtorch.evaluation import run_metadata
from cramtorch.evaluation.architecture import architecture
from cramtorch.evaluation.findings import build_findings
from cramtorch.evaluation.partial import evaluate_partial
from cramtorch.evaluation.pipeline import check_assumptions, choose_steps, measure
from cramtorch.evaluation.resources import check_memory, explaining_allocations, run_where_possible
from cramtorch.evaluation.rows import PreparedRows, usable_rows
from cramtorch.evaluation.settings import EvaluationSettings
from cramtorch.execution.execution import ModuleSource
from cramtorch.logs.shards import Shards
from cramtorch.results import Check, Findings
from cramtorch.store.reader import Store
from cramtorch.store.step_file import POLICY
from cramtorch.structured import trees
from cramtorch.structured.segments import SegmentedContexts
from cramtorch.validation import inputs

_BASELINE_ROWS = 1024
# The headline and the checks run about this many policies on each row; the adaptive splits add this share to cram.
_FIXED_PASSES, _SPLITS_SHARE = 8, 0.2
_ADVICE = "quick=True gives the same headline and checks in a few passes, without the published estimators."

# Is told how much more work is done, and the seconds that it took.
Advance = Callable[[int, float], None]
# Shows some work's progress, given its name, its amount and what to advise if it is long.
Watch = Callable[[str, int, str | None], AbstractContextManager[Advance]]


def evaluate_store(
    path: str | os.PathLike[str],
    policy: nn.Module | None,
    baseline: nn.Module | None,
    given: EvaluationSettings,
    device: torch.device,
    shards: Shards,
    watch: Watch | None,
) -> Findings:
    """The settings that were not `given` are those of the store's run."""
    is_shared = shards.count > 1
    with shards.together():
        store = Store(path, given.memory_mb * 2**20, given.quick or is_shared, shards.owns if is_shared else None)
    notes = store.manifest.notes
    settings = given.read(run_metadata.remembered_settings(notes) | given.model_dump(exclude_unset=True))
    if settings.precision == "full" and (autocast := store.autocast or next(filter(None, store.autocasts), None)):
        settings = settings.model_copy(update={"precision": autocast})
    if baseline is not None and not settings.questions:
        raise CramError("baseline: a lift is one of the questions. Leave questions=True.")
    shards.check_same([store.manifest.identity % 2**31, store.n_steps, store.n_reward_entries])
    rows = usable_rows(store, settings.missing_rewards, shards)
    batches, warnings = rows.batches, rows.warnings
    if len(set(store.autocasts)) > 1:
        warnings.append(f"Autocast changed during the run, but every policy is run again in {settings.precision}.")
    saved_steps = _saved_steps(store, len(batches.sizes))
    watch = watch or (lambda *_: nullcontext(lambda work, seconds: None))

    def evaluate_on(device: torch.device) -> Findings:
        with torch.random.fork_rng([device] if device.type == "cuda" else []), policy_calls.uncompiled():
            log, contexts, source = prepared.log(device), batches.contexts, None
            if saved_steps is None or len(saved_steps):
                module = architecture(store, policy, device)
                source = _build_source(store, log, module, contexts, settings, saved_steps, watch)
            reference = None if baseline is None else _run_baseline(baseline, log, contexts)
            arm_names = run_metadata.arm_names(notes, log.n_arms)
            if source is None or log.chosen_only is not None or 0 not in store.saved_steps:
                findings = evaluate_partial(log, source, settings, reference, fresh_rows, arm_names)
                return replace(findings, warnings=warnings + findings.warnings)
            with watch(
                "Evaluating", _expected_work(source, settings), None if given.quick else _ADVICE
            ) as source.advance:
                found = measure(source, settings, reference)
                checks = check_assumptions(source, found, fresh_rows, reference, arm_names)
        floor = None if batches.floor is None else batches.floor.numpy()
        findings = build_findings(log, found, settings, checks, floor, arm_names)
        return run_metadata.with_notes(replace(findings, warnings=warnings + findings.warnings), notes, found.targets)

    with shards.together():
        check_memory(batches.probabilities, settings)
    with explaining_allocations(batches.probabilities, settings):
        n_drawn_from = run_metadata.table_rows(notes)
        prepared = PreparedRows(store, rows, checked=not n_drawn_from)
        fresh_rows = prepared.fresh_rows or Check(
            True, f"Rows were drawn independently from a table of {n_drawn_from:,}. The value is for that table."
        )
        findings, notices = run_where_possible(evaluate_on, device, may_move=not is_shared)
    return replace(findings, warnings=findings.warnings + notices)


def _saved_steps(store: Store, n_steps: int) -> np.ndarray | None:
    """Which of the first `n_steps` policies have a checkpoint; None if all have."""
    saved = store.saved_steps[store.saved_steps < n_steps]
    return None if len(saved) == n_steps else saved


def _expected_work(source: ModuleSource, settings: EvaluationSettings) -> int:
    """Roughly how many times a policy will be run on a row."""
    log, steps = source.log, choose_steps(source.log, settings.max_policies, source.saved_steps)
    crammed = 0 if settings.quick else (log.starts[-1] - log.starts[steps]).sum()
    has_splits = settings.estimators is None and settings.split_weights != "uniform" and len(steps) == log.n_steps - 1
    return int(_FIXED_PASSES * log.starts[-1] + crammed * (1 + _SPLITS_SHARE * has_splits))


def _build_source(
    store: Store,
    log: Log,
    module: nn.Module,
    contexts: SegmentedContexts,
    settings: EvaluationSettings,
    saved_steps: np.ndarray | None,
    watch: Watch,
) -> ModuleSource:
    constant, room = store.constant, settings.memory_mb * 2**20
    if constant:
        module.load_state_dict(store.checkpoints(store.saved_steps[:1].tolist())[1])
    source = ModuleSource(
        log, module, store, contexts, settings.precision, constant=constant, saved_steps=saved_steps, room=room
    )
    # A module without frozen weights has too little frozen work to look for.
    if any(len(store.state[POLICY + name][1]) > 1 for name in constant):
        with watch("Running the frozen part", len(contexts), None) as advance:
            source.spare_frozen_work(advance)
    return source


@torch.no_grad()
def _run_baseline(baseline: nn.Module, log: Log, contexts: SegmentedContexts) -> Tensor:
    """(rows, arms): a fixed policy's probabilities on the log's rows."""
    module = policy_calls.private_copy(policy_calls.unwrap(baseline, "baseline"), log.rewards.device)
    probabilities = torch.zeros_like(log.probabilities)
    for start in range(0, len(contexts), _BASELINE_ROWS):
        for rows, tree, n_arms in contexts.pieces(slice(start, start + _BASELINE_ROWS)):
            available = None if log.available is None else log.available[rows, :n_arms]
            chunk = policy_calls.as_contexts(trees.clone(trees.to_device(tree, log.rewards.device)), module)
            try:
                output = module(chunk, **policy_calls.mask_arguments(module, available))
            except (RuntimeError, IndexError) as error:
                if trees.first_leaf(chunk).any():
                    raise
                raise CramError(
                    f"baseline: it fails on contexts that are all 0 ({error}). If this log was imported without its "
                    "contexts, import it again and name their columns with contexts=."
                ) from error
            policy_calls.check_output("baseline", output, rows.stop - rows.start, n_arms)
            inputs.check_probabilities("baseline's probabilities", output)
            probabilities[rows, :n_arms] = policy_calls.restrict(output, available)
    return probabilities
