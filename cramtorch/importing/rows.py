"""What a log says of each decision: its step, contexts, arms on offer, action, propensity and reward."""

import re
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np

from cramtorch.errors import CramError
from cramtorch.importing.columns import LogColumns, in_numeric_order, list_names
from cramtorch.importing.contexts import LoggedContexts, read_contexts, take_named_columns
from cramtorch.importing.settings import ImportSettings
from cramtorch.importing.times import read_moments
from cramtorch.tables.parsing.values import Categories, matches, read_categories
from cramtorch.tables.table import Column, Table, fold, quote

_MASKS = r"(is)?(available|avail|eligible|allowed)(arms?|actions?)?.+|(action|arm)?mask\d+"
_DISTRIBUTIONS = r"(action)?(probs?|probabilit(y|ies)|propensit(y|ies)).+"
_TIMES = r"timestamp|datetime|date|time|day|ts|eventtime|createdat"
_WEIGHTS = (
    r".*(weights?|wgt)|w|wt|pdrop|count|frequency|multiplicity|impressions"
    r"|.*(sampl(e|ed|ing)|keep|inclusion|drop)(rate|prob|probability|frac|fraction|ratio|factor)"
)


@dataclass(frozen=True)
class PerArm:
    """A column for each arm.

    Attributes:
        values: (rows, arms).
        labels: what tells the columns' names apart.
        is_ordered: False if only the labels say which arm a column is of.
    """

    values: np.ndarray
    labels: tuple[str, ...]
    is_ordered: bool = True


@dataclass(frozen=True)
class LoggedDraws:
    """Actions that were drawn from distributions: (rows, numbers of an action) and (rows,), both float64."""

    actions: np.ndarray
    log_propensities: np.ndarray


@dataclass(frozen=True)
class LoggedRows:
    """A log's rows, in the order of its table. What it lacks is None.

    Attributes:
        rewards: (rows,) NaN where one has not arrived.
        steps: (rows,) numbers, or moments if `are_times`.
        are_steps: False where they merely put the rows in order, as timestamps do.
        propensities: (rows,) of the chosen action.
        distributions: every arm's probability.
        warnings: those of the notices that put the estimates in doubt.
        draws: for a log with log-propensities, whose `actions` are then not arms.
    """

    table: Table
    contexts: LoggedContexts
    actions: Categories
    rewards: np.ndarray
    steps: np.ndarray | None
    are_times: bool
    are_steps: bool
    propensities: np.ndarray | None
    distributions: PerArm | None
    available: PerArm | None
    notices: tuple[str, ...]
    warnings: tuple[str, ...]
    draws: LoggedDraws | None = None

    def place(self, row: int) -> str:
        return f"{self.table.source}, {self.table.unit} {self.table.positions[row]}"


def read_rows(
    columns: LogColumns, settings: ImportSettings, contexts: Any, shape: Any, dtype: Any, has_policy: bool
) -> LoggedRows:
    table = columns.table
    if settings.reward is not None and settings.cost is not None:
        raise CramError("cost: the reward is given too. Name one of the two; a cost is read as a negative reward.")
    named_contexts = take_named_columns(columns, contexts)
    parts = (
        []
        if settings.log_propensity is None
        else columns.take(columns.named(["action" if settings.action is None else settings.action], "action"))
    )
    roles = {"action": parts[0] if parts else columns.role("action", settings.action)}
    roles["reward"] = columns.role("reward", settings.reward) if settings.cost is None else None
    roles["cost"] = None if roles["reward"] else columns.role("cost", settings.cost)
    action, outcome = roles["action"], roles["reward"] or roles["cost"]
    if not action or not outcome:
        role = "reward" if action else "action"
        if not any(column.name for column in table.columns):
            raise CramError(f"{role}: {table.source} has no header. Add one, or give each column's index: {role}=0.")
        raise CramError(
            f"{role}: {table.source} has no column of that name. Set {role}= to one of {list_names(table.columns)}."
        )
    actions = read_categories(action, columns.reader)
    columns.refuse(action, actions.codes < 0, "is no action. Every row needs the arm that was chosen")
    way_out = "Give each reward as a number, and leave the cell empty where it has not arrived"
    rewards = columns.numbers(outcome, way_out, may_lack=True) * (-1 if roles["cost"] else 1)

    roles["step"] = columns.role("step", settings.step)
    steps, are_times = _read_steps(columns, roles["step"]) if roles["step"] else (None, False)
    if steps is None and settings.batch_size is None:
        roles["time"], steps, are_times = _read_time(columns)
    draws: LoggedDraws | None = None
    propensities: np.ndarray | None
    if parts:
        roles["log_propensity"], draws = _read_draws(columns, parts, settings)
        propensities, distributions = np.exp(draws.log_propensities.clip(max=700)), None
    else:
        roles["propensity"], propensities, distributions = _read_propensities(columns, settings.propensity, actions)
    masks = columns.named(settings.available, "available") or _find_masks(columns)
    available = _read_masks(columns, columns.take(masks)) if masks else None
    may_be_weights = columns.like(_WEIGHTS)
    logged = read_contexts(columns, contexts, named_contexts, shape, dtype, has_policy)
    doubts = [*filter(None, (_check_subsampling(columns, each, rewards, propensities) for each in may_be_weights))]

    matched = ", ".join(f"{role} is {column.title}" for role, column in roles.items() if column)
    notices = [*table.notices, f"The {matched}; the contexts are {logged.description or 'not known'}."]
    if masks:
        notices.append(f"The arms on offer are in {list_names(masks)}.")
    if columns.free:
        notices.append(f"Not used: {list_names(columns.free)}.")
    notices += doubts
    if roles["cost"]:
        notices.append("Each reward is minus the cost, so an estimate is minus the expected cost.")
    if n_lacking := int(np.isnan(rewards).sum()):
        notices.append(f"{n_lacking:,} rows have no reward. They are stored as not yet arrived, never as 0.")
    timing = steps, are_times, roles["step"] is not None
    tables = propensities, distributions, available
    return LoggedRows(table, logged, actions, rewards, *timing, *tables, tuple(notices), tuple(doubts), draws)


def _read_draws(columns: LogColumns, parts: list[Column], settings: ImportSettings) -> tuple[Column, LoggedDraws]:
    """The column of log-propensities, and what it and the columns of the action's `parts` hold."""
    if settings.propensity is not None or settings.arms or settings.first_arm is not None:
        raise CramError("log_propensity: its actions are not listed arms. Leave out propensity, arms and first_arm.")
    column = columns.role("log_propensity", settings.log_propensity)
    assert column is not None
    actions = columns.matrix(parts, "Give each action as the numbers that the policy drew")
    return column, LoggedDraws(actions, columns.numbers(column, "Every row needs the log-probability of its action"))


def _read_steps(columns: LogColumns, column: Column) -> tuple[np.ndarray, bool]:
    """Numbers or moments, and whether they are moments."""
    if column.is_text and columns.reader.read(column)[1].mean() > 0.5:
        return read_moments(column, columns.reader), True
    return columns.numbers(column, "Every row needs the number of its step, or its date"), False


def _read_time(columns: LogColumns) -> tuple[Column | None, np.ndarray | None, bool]:
    """For a log without steps, the column that says when each row was drawn."""
    found = columns.like(_TIMES)
    if len(found) > 1:
        raise CramError(
            f"step: it could be {list_names(found)} of {columns.table.source}. Say which with step=, or give "
            "batch_size= if the rows are in order."
        )
    return (found[0], *_read_steps(columns, columns.take(found)[0])) if found else (None, None, False)


def _read_propensities(
    columns: LogColumns, key: str | int | None, actions: Categories
) -> tuple[Column | None, np.ndarray | None, PerArm | None]:
    """From one column, or from one for each arm."""
    way_out = (
        "Every row needs the probability with which its action was drawn; it cannot be guessed. With a checkpoint "
        "for every step, leave the column out with ignore="
    )
    family = [] if key is None else columns.named([key], "propensity")
    if len(family) < 2 and (column := columns.role("propensity", family[0].index if family else None)):
        values = columns.numbers(column, way_out)
        hint = "Give above 0 and up to 1: not a percentage, a logarithm or an inverse"
        hint += ". For a policy that returns a distribution, name the logarithms with log_propensity="
        columns.refuse(column, (values <= 0) | (values > 1 + 1e-6), f"cannot be a chosen arm's probability. {hint}")
        return column, values, None
    family = family or in_numeric_order(columns.like(_DISTRIBUTIONS))
    if len(family) < 2:
        return None, None, None
    each = PerArm(np.stack([columns.reader.read(column)[0] for column in family], -1), _labels(family))
    is_off = ~(abs(each.values.sum(1) - 1) < 0.01) | (each.values < 0).any(1)
    places = _places(actions, each.labels)
    if places is None or is_off.any():
        if key is None:
            return None, None, None
        raise CramError(
            f"propensity: {list_names(family)} should hold each arm's probability, but "
            + (
                "their names do not end in the actions."
                if places is None
                else f"{is_off.sum():,} rows do not sum to 1."
            )
            + " Mend that, or name the one column of the chosen action's."
        )
    values = each.values[np.arange(len(is_off)), places[actions.codes]]
    columns.refuse(columns.take(family)[0], values <= 0, "begins a row that gives its own action no chance. Mend it")
    return None, values, each


def _places(actions: Categories, labels: tuple[str, ...]) -> np.ndarray | None:
    """Each action's place among the labels. A vector's entries count from 0, while its actions may count from 1."""
    names, folded = [fold(name) for name in actions.names], [fold(label) for label in labels]
    if not set(names) <= set(folded) and actions.numbers is not None and folded[0] == "0":
        names = [f"{number - 1:g}" for number in actions.numbers]
    return np.array([folded.index(name) for name in names]) if set(names) <= set(folded) else None


def _labels(family: list[Column]) -> tuple[str, ...]:
    names = [column.name for column in family]
    shared = "".join(
        letters[0] for letters in takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    )
    stem = re.match(r".*[ _.-]|\D*", shared)
    return tuple(name[stem.end() if stem else 0 :] for name in names)


def _find_masks(columns: LogColumns) -> list[Column]:
    """Columns with a usual name, unless they hold other numbers than 0 and 1."""
    for column in columns.like("(available|eligible|allowed)(arms|actions)?"):
        if column.is_text and matches(column.cells, r"\w\W*[,;| ]\W*\w").any():
            return [column]
    found = in_numeric_order(columns.like(_MASKS))
    numbers = [columns.reader.read(column)[0] for column in found]
    return found if len(found) > 1 and all((np.isnan(n) | (n == 0) | (n == 1)).all() for n in numbers) else []


def _read_masks(columns: LogColumns, masks: list[Column]) -> PerArm:
    way_out = (
        "Give available= a column for each arm, holding 1 or true where it was on offer and else 0 or false. "
        "If this is no mask, leave it out with ignore="
    )
    if len(masks) == 1:
        # As in "0,2" or "tea|milk".
        lists = [re.findall(r"[^\s,;|\[\](){}'\"]+", str(cell or "")) for cell in masks[0].cells.to_pylist()]
        lists = [[name.removesuffix(".0") for name in names] for names in lists]
        labels = sorted({name for names in lists for name in names}, key=lambda name: (len(name), name))
        if not masks[0].is_text or max(map(len, lists)) < 2:
            raise CramError(f"available: {masks[0].title} does not list arms, as in 0,2 or tea|milk. {way_out}.")
        return PerArm(np.array([np.isin(labels, names) for names in lists]), tuple(labels), is_ordered=False)
    values = columns.matrix(masks, way_out)
    for column, cells in zip(masks, values.T, strict=True):
        columns.refuse(column, (cells != 0) & (cells != 1), f"is neither 0 nor 1. {way_out}")
    return PerArm(values.astype(bool), _labels(masks))


def _check_subsampling(
    columns: LogColumns, column: Column, rewards: np.ndarray, propensities: np.ndarray | None
) -> str | None:
    """A warning, if an unused column looks like sampling weights. Rows that were kept with equal chances need none."""
    weights, words = columns.reader.read(column)
    if words.any() or np.isnan(weights).all() or np.ptp(weights) == 0:
        return None
    # An inverse propensity is no sign of sampling.
    if propensities is not None and np.allclose(weights * propensities, 1, atol=0.02):
        return None
    message = (
        f"{columns.table.source}: its column {quote(column.name)} varies ({np.nanmin(weights):g} to "
        f"{np.nanmax(weights):g}), so the rows may have been subsampled or merged, with unequal weights. Every "
        "estimate counts a row as one draw, and would then be biased: dropping non-clicks inflates the value, say. "
        f"Import the log as it was before that. If the column means something else, set ignore={column.key}, or "
        "list it in contexts=."
    )
    if column.index in {each.index for each in columns.free}:
        return message
    # Among columns that were taken for contexts, a weight may be a body's. That would not follow the reward closely.
    arrived = ~np.isnan(rewards)
    with np.errstate(all="ignore"):
        if arrived.sum() >= 2 and abs(np.corrcoef(weights[arrived], rewards[arrived])[0, 1]) > 0.8:
            raise CramError(message)
    return None
