"""A function's probabilities as a table, with the arms that it names put in their places."""

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor

from cramtorch.errors import CramError
from cramtorch.tables.table import enumerate_briefly, fold, quote
from cramtorch.validation.inputs import as_tensor

_NAME = "the function's probabilities"


def read_arms(given: Any) -> tuple[str, ...]:
    arms = tuple(map(str, given)) if isinstance(given, Iterable) and not isinstance(given, str) else ()
    if not arms or len(set(arms)) < len(arms):
        raise CramError(f"arms: give a list of distinct names, one for each arm, not {given!r}.")
    return arms


def arm_labels(output: Any) -> tuple[str, ...]:
    """The names in an output, in its own order; none if it has none, or only numbers its arms from 0."""
    labels = _labels(output)
    return () if _are_numbers(labels) else tuple(map(str, labels))


def table_by_name(output: Any, arms: tuple[str, ...], n_rows: int) -> Tensor:
    """(rows, arms). An arm that a named output leaves out has the probability 0.

    Args:
        arms: if there are none, named columns stay as they stand.
    """
    labels = _labels(output)
    if isinstance(output, Mapping):
        table = as_tensor(_NAME, list(output.values())).movedim(0, -1)
    elif labels and isinstance(output, list | tuple):
        table = as_tensor(_NAME, [[row.get(label, 0.0) for label in labels] for row in output])
    else:
        table = as_tensor(_NAME, output)
    if table.ndim != 2 or len(table) != n_rows or (arms and not labels and table.shape[1] != len(arms)):
        draws = " If it draws an arm for each row, wrap it in cramtorch.MonteCarlo." * (table.shape == (n_rows,))
        raise CramError(
            f"policy: the function returned shape {tuple(table.shape)} for {n_rows} contexts. It should return "
            f"probabilities of {n_rows} rows × {len(arms) or 'K'} arms.{draws}"
        )
    if not labels or not (arms or _are_numbers(labels)):
        return table
    ordered = table.new_zeros(n_rows, len(arms) or len(labels))
    ordered[:, _places([str(label) for label in labels], arms)] = table
    return ordered


def _labels(output: Any) -> list[Any]:
    if isinstance(output, Mapping):
        return list(output)
    if isinstance(output, list | tuple):
        are_dicts = all(isinstance(row, Mapping) for row in output)
        return list(dict.fromkeys(label for row in output for label in row)) if are_dicts else []
    columns: Any = getattr(output, "column_names", getattr(output, "columns", ()))
    # pandas numbers the columns of a frame that was given no names.
    return [] if type(columns).__name__ == "RangeIndex" and columns.step == 1 and not columns.start else list(columns)


def _are_numbers(labels: list[Any]) -> bool:
    return sorted(map(str, labels)) == sorted(map(str, range(len(labels))))


def _find(labels: list[str], arms: tuple[str, ...]) -> list[int | None]:
    """The arm of each label's name, or of that name in another case or with ".0"."""
    exact = {arm: place for place, arm in enumerate(arms)}
    folded = {fold(arm).removesuffix(".0"): place for place, arm in enumerate(arms)}
    return [exact.get(label, folded.get(fold(label).removesuffix(".0"))) for label in labels]


def _places(labels: list[str], arms: tuple[str, ...]) -> list[int]:
    """Each label's arm: by its name, less any prefix such as "p_" that all have; by its number; or by its place."""
    found, prefix = _find(labels, arms), os.path.commonprefix(labels)  # noqa: RUF071 (they are not paths)
    for length in range(len(prefix) + 1):
        places = [place for place in _find([label[length:] for label in labels], arms) if place is not None]
        if len(set(places)) == len(labels):
            return places
    if _are_numbers(labels) and len(arms) in (0, len(labels)):
        return [int(label) for label in labels]
    if len(labels) == len(arms) and set(found) == {None}:
        warnings.warn(
            f"cramtorch: the function's columns, {enumerate_briefly(labels)}, are not named for the arms, and are "
            f"taken to be {enumerate_briefly(arms)} in this order. Give them the arms' names to be sure.",
            stacklevel=2,
        )
        return list(range(len(arms)))
    fault = f"{quote(labels[found.index(None)])}, which is not one" if None in found else "twice one"
    raise CramError(
        f"policy: the function's output names {fault} of the arms, {enumerate_briefly(arms)}. Give its columns the "
        "arms' names, or list every arm with arms=."
    )
