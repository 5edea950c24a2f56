"""`import_log`: the log and checkpoints of a bandit that ran elsewhere, as a policy store."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import nn

from cramtorch.calling import sampling
from cramtorch.calling.default_device import on_host
from cramtorch.errors import CramError, StoreError
from cramtorch.importing import arms as arm_rules
from cramtorch.importing.checkpoints import Checkpoint, find_checkpoints
from cramtorch.importing.columns import LogColumns
from cramtorch.importing.contexts import lift_arrays
from cramtorch.importing.counted import check_counts, plan_counted_steps
from cramtorch.importing.drawn_actions import DrawnDraft
from cramtorch.importing.placing import place_checkpoints
from cramtorch.importing.replay import Replayer, reconcile
from cramtorch.importing.rows import LoggedRows, read_rows
from cramtorch.importing.schedule import ScheduledStep, Timetable, describe_gap, plan_every_step, split_steps
from cramtorch.importing.settings import ImportSettings
from cramtorch.importing.times import read_period
from cramtorch.importing.writing import Draft
from cramtorch.policies.functions import FunctionPolicy, Functions, are_functions, as_module, functions_in, with_arms
from cramtorch.policies.monte_carlo import MonteCarlo
from cramtorch.tables.formats.arrays import read_frame
from cramtorch.tables.reading import read_table
from cramtorch.tables.settings import ColumnKey, TableSettings
from cramtorch.validation.settings import known_keywords


@dataclass(frozen=True)
class ImportedLog:
    """A new store, and what was understood of the log. It stands for the store's path, as in `evaluate(imported)`.

    Attributes:
        policy: what `evaluate` loads the checkpoints into, unless it is given another; None if there are none.
    """

    store: Path
    n_rows: int
    n_steps: int
    arm_names: tuple[str, ...]
    notices: tuple[str, ...]
    policy: nn.Module | None = field(default=None, repr=False, compare=False)

    def __fspath__(self) -> str:
        return str(self.store)


@known_keywords()
@on_host()
def import_log(
    log: Any,
    checkpoints: Any = None,
    store: str | os.PathLike[str] | None = None,
    policy: nn.Module | Functions | None = None,
    *,
    contexts: Any = None,
    action: ColumnKey | None = None,
    reward: ColumnKey | None = None,
    cost: ColumnKey | None = None,
    step: ColumnKey | None = None,
    propensity: ColumnKey | None = None,
    log_propensity: ColumnKey | None = None,
    available: ColumnKey | Sequence[ColumnKey] | None = None,
    ignore: ColumnKey | Sequence[ColumnKey] | None = None,
    batch_size: int | None = None,
    period: str | timedelta | None = None,
    context_shape: Sequence[int] | Mapping[str, Sequence[int]] | None = None,
    context_dtype: str | torch.dtype | Mapping[str, str | torch.dtype] | None = None,
    arms: Sequence[str | int] | None = None,
    first_arm: int | None = None,
    saved: Literal["before", "after"] | None = None,
    key_prefix: str | None = None,
    max_steps: int = 1_000_000,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal["point", "comma", ".", ","] | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    sheet: ColumnKey | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    spellings: Literal["merge", "keep"] | None = None,
    max_megabytes: int = 2_000,
    max_columns: int = 20_000,
    max_cells: int = 500_000_000,
) -> ImportedLog:
    """Write a store that `evaluate` can read. If anything fails, no store is left.

    A step needs its checkpoint or the chosen actions' propensities. The headline needs one checkpoint, best the last.

    Args:
        log: a data frame, a mapping of names to arrays, or a table file, with a row for each decision.
        checkpoints: a file, a folder or a pattern; or a state dict or a function from contexts to probabilities,
            or a list or a dict by step of any of these.
        store: a new or empty folder.
        policy: the architecture, whose `forward(contexts)` returns probabilities. It is copied, not changed.
        contexts: their columns, or a dict of columns for a policy that takes a dict. Or the contexts themselves, as
            the Recorder takes them, with a row for each of the log's; or a function from positions in the log to those.
        action, reward, cost, step, propensity: columns, where they do not have the usual names.
        log_propensity: for a policy that returns a distribution, the column of each action's log-probability. Every
            step then needs its checkpoint, and `action` may be a column of vectors or a pattern such as "item_*".
        available: a column for each arm, true where it was on offer; or one column that lists those.
        ignore: columns that must get no role.
        batch_size: the rows of a step, for a log that is in order and has no step column.
        period: the length of a step, such as "1h" or "1D", for a log of timestamps.
        context_shape, context_dtype: those of one context, or of each entry of a dict, if trying does not find them.
        arms: the actions as the log writes them, in the order of the policy's outputs.
        first_arm: 0 or 1, where the log does not show how its actions are numbered.
        saved: "before" if a step's checkpoint drew its batch; "after" if it had learned from it.
        key_prefix: which module to take from checkpoints that hold several.
        encoding, separator, decimal, header, skip_rows, sheet, missing, spellings: for a file, as in `load_file`.
        max_steps, max_megabytes, max_columns, max_cells: limits on the number of steps and the log's size.

    Raises:
        CramError: if the log cannot be read, or does not fit the checkpoints; a StoreError if `store` is taken.

    >>> policy = torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.Softmax(-1))
    >>> log = {"step": [1, 1, 2, 2], "x0": [0.1, 0.4, 0.2, 0.9], "action": [0, 1, 1, 0], "reward": [1, 0, 0, 1]}
    >>> cramtorch.import_log(log, [policy.state_dict()] * 2, "imported", policy, saved="before").n_steps
    2
    """
    given = dict(locals())
    parsed = TableSettings.parse(given, prefix="")
    settings = ImportSettings.read({key: given[key] for key in ImportSettings.model_fields if given[key] is not None})
    length = None if period is None else read_period(period)

    log, contexts = lift_arrays(log, contexts)
    table = read_table(log, "log", parsed) if isinstance(log, str | os.PathLike) else read_frame(log, "log", parsed)
    module, found, passed_over = _find_policies(checkpoints, policy)
    columns = LogColumns(table, parsed, settings.ignore)
    rows = read_rows(columns, settings, contexts, context_shape, context_dtype, has_policy=bool(found))
    timetable = split_steps(rows, settings.batch_size, length, bool(found))
    if (count := max(len(found), len(timetable.batches))) > settings.max_steps:
        raise CramError(f"max_steps: there are {count:,}, above the limit of {settings.max_steps:,}. Raise max_steps.")
    _check_enough_steps(rows, len(timetable.batches))
    folder = _vacant_folder(store)

    prefix = None if key_prefix is None else str(key_prefix)
    draft: Draft | DrawnDraft
    if rows.draws:
        draft, notices = _from_draws(rows, timetable, settings, module, found, prefix)
    elif module is None:
        draft, notices = _from_propensities(rows, timetable, settings)
    else:
        with sampling.seeded_draws(module):
            draft, notices = _from_checkpoints(rows, timetable, settings, module, found, prefix)
        module = with_arms(module, getattr(draft.replayer and draft.replayer.policy, "arms", None))
    for warning in rows.warnings:
        warnings.warn(f"cramtorch: {warning}", stacklevel=2)
    draft.write(folder)
    n_rows = sum(len(step.rows) for step in draft.steps)
    notices = [*rows.notices, *passed_over, *timetable.notices, *notices]
    arm_names = draft.numbering.names if isinstance(draft, Draft) else ()
    return ImportedLog(folder, n_rows, len(draft.steps), arm_names, tuple(notices), module)


def _find_policies(checkpoints: Any, policy: Any) -> tuple[nn.Module | None, list[Checkpoint], list[str]]:
    """The architecture, if there are checkpoints; those; and notices."""
    if are_functions(checkpoints):
        checkpoints, policy = None, checkpoints
    if isinstance(checkpoints, MonteCarlo) and functions_in(checkpoints) is not None:
        checkpoints, policy = None, checkpoints
    policy = as_module(policy)
    if isinstance(policy, FunctionPolicy) or (isinstance(policy, MonteCarlo) and functions_in(policy) is not None):
        if checkpoints is not None:
            raise CramError(
                "checkpoints: a function has no weights to load. Load each model yourself, and give a function for "
                "each as checkpoints=, in a list or a dict by step."
            )
        checkpoints = _function_checkpoints(policy)
    found, notices = ([], []) if checkpoints is None else find_checkpoints(checkpoints)
    if not found:
        unused = "The policy is not used, as there are no checkpoints. If it is the last that acted, give it as one."
        return None, [], [unused] * (policy is not None)
    if policy is None and isinstance(checkpoints, nn.Module):
        policy = checkpoints
    if policy is None:
        raise CramError(
            "policy: checkpoints hold weights and no code, so they give no propensities without the architecture. "
            "Pass it: policy=MyPolicy(), or policy=my_package.make_policy on the command line."
        )
    return policy, found, notices


def _function_checkpoints(policy: FunctionPolicy | MonteCarlo) -> Any:
    """The policy's state with each function acting, in the form in which the functions were given."""
    functions = functions_in(policy)
    assert functions is not None
    key, states = "acting" if functions is policy else "sampler.acting", functions.checkpoints()
    if isinstance(states, Mapping):
        return {step: policy.state_dict() | {key: state["acting"]} for step, state in states.items()}
    return [policy.state_dict() | {key: state["acting"]} for state in states]


def _from_propensities(rows: LoggedRows, timetable: Timetable, settings: ImportSettings) -> tuple[Draft, list[str]]:
    if rows.propensities is None:
        raise CramError(
            f"propensity: {rows.table.source} has no column of that name, and no checkpoints are given. The chance "
            "with which each action was drawn cannot be guessed, or assumed uniform. Name its column with "
            "propensity=, or give every step's checkpoint. If neither was kept, record the next run with "
            "cramtorch.Recorder."
        )
    arms, notices = arm_rules.listed_arms(rows, tuple(map(str, settings.arms))), list[str]()
    if not arms:
        arms, notices = arm_rules.arms_without_policy(rows, settings.first_arm)
    numbering = arm_rules.possible_numberings(rows, len(arms), arms, None)[0]
    available = arm_rules.align(rows, rows.available, arms)
    arm_rules.check_on_offer(rows, numbering.actions, available)
    steps = [ScheduledStep(batch, None) for batch in timetable.batches]
    missing = "With no checkpoint there is no headline. You get the mixture, its lifts, and the checks that apply."
    return Draft(rows, steps, numbering, available, _distributions(rows, numbering)), [*notices, missing]


def _from_draws(
    rows: LoggedRows,
    timetable: Timetable,
    settings: ImportSettings,
    policy: nn.Module | None,
    found: list[Checkpoint],
    prefix: str | None,
) -> tuple[DrawnDraft, list[str]]:
    assert rows.draws is not None
    if policy is None or (plan := plan_every_step(rows, timetable, found, settings.saved)) is None:
        raise CramError(
            f"checkpoints: a log with log_propensity= needs one for each of its {len(timetable.batches):,} steps, and "
            f"there are {len(found):,}.{describe_gap(found)} Give them all, or record the next run with "
            "cramtorch.Recorder, whose checkpoint_every can save fewer."
        )
    if rows.available and not rows.available.is_ordered:
        raise CramError("available: with log_propensity=, give a column for each item, in the policy's order.")
    steps, notices = plan
    _check_enough_steps(rows, len(steps))
    available = rows.available.values if rows.available else None
    replayer = Replayer(policy, found, prefix, rows, timetable.batches, available)
    return DrawnDraft(steps, replayer, rows.draws), [
        *notices,
        "The logged log-propensities agree with the checkpoints.",
    ]


def _from_checkpoints(
    rows: LoggedRows,
    timetable: Timetable,
    settings: ImportSettings,
    policy: nn.Module,
    found: list[Checkpoint],
    prefix: str | None,
) -> tuple[Draft, list[str]]:
    arms = arm_rules.listed_arms(rows, tuple(map(str, settings.arms)))
    available = arm_rules.align(rows, rows.available, arms)
    replayer = Replayer(with_arms(policy, arms), found, prefix, rows, timetable.batches, available)
    if not arms and isinstance(replayer.policy, FunctionPolicy) and arm_rules.name_all(rows, replayer.policy.arms):
        # The function's names say which output each action is, and so which column each mask is.
        settings = settings.model_copy(update={"arms": replayer.policy.arms})
        return _from_checkpoints(rows, timetable, settings, policy, found, prefix)
    if (noise := sampling.noise_of(replayer.policy)) is None:
        replayer.check_repeatable(max(timetable.batches, key=len))
    possible = arm_rules.possible_numberings(rows, replayer.n_arms, arms, settings.first_arm)
    if len(possible) == 1:
        arm_rules.check_on_offer(rows, possible[0].actions, available)
    plan = (plan_counted_steps if noise else plan_every_step)(rows, timetable, found, settings.saved)
    steps, notices = plan or place_checkpoints(replayer, timetable, possible, settings.saved)
    _check_enough_steps(rows, len(steps))

    with_neighbours = plan is not None and rows.propensities is not None and not noise
    replay = replayer.replay([step for step in steps if step.checkpoint is not None], with_neighbours)
    is_confirmed = rows.propensities is not None and len(replay.rows)
    if not (settings.arms or is_confirmed or all(arm.isdecimal() for arm in arms)):
        raise CramError(
            "arms: no propensity confirms that the log's columns stand in the order of the policy's outputs. "
            f"List the arms in that order, as in arms=[{','.join(arms[:6])}]."
        )
    numbering = arm_rules.choose_numbering(rows, replay, possible, settings.first_arm)
    arm_rules.check_on_offer(rows, numbering.actions, available)
    replayed, checked = None, ["No checkpoint acted, so none could be checked against the propensities."]
    distributions = _distributions(rows, numbering)
    if noise and len(replay.rows):
        checked = check_counts(steps, replay, distributions, noise)
    elif len(replay.rows):
        replayed, checked = reconcile(rows, replay, numbering.actions[replay.rows], settings.saved, describe_gap(found))
    draft = Draft(rows, steps, numbering, available, distributions, replayer, replayed)
    return draft, [*notices, *numbering.notices, *checked]


def _distributions(rows: LoggedRows, numbering: arm_rules.Numbering) -> np.ndarray | None:
    """(rows, arms) where the log has every arm's probability, and in an order that is certain."""
    table = arm_rules.align(rows, rows.distributions, numbering.names)
    if table is None or (table[np.arange(len(table)), numbering.actions] != rows.propensities).any():
        return None
    return table / table.sum(1, keepdims=True)


def _check_enough_steps(rows: LoggedRows, n_steps: int) -> None:
    if n_steps < 2:
        raise CramError(
            f"{rows.table.source}: only {n_steps} of its steps can be used, and cram needs 2 or more, since a policy "
            "is judged on later batches. Check the step column, or cut the log with batch_size."
        )


def _vacant_folder(store: object) -> Path:
    if not isinstance(store, str | os.PathLike):
        raise CramError("store: give a new folder to write the store to.")
    folder = Path(store).expanduser()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise StoreError(f"{folder}: something is already there, and is never overwritten. Give a new or empty folder.")
    return folder
