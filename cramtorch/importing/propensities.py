"""Checking the logged propensities against the checkpoints."""

import numpy as np

from cramtorch.errors import CramError
from cramtorch.importing.columns import LoggedRows
from cramtorch.importing.replay import Replay

# Another device or a lower precision moves a probability by up to this share of it.
_RELATIVE_TOLERANCE = 0.02
# Rounding flips the best arm of a near tie in up to this share of the rows.
_MOST_FLIPPED = 0.002
_FLOAT_ERROR = 1e-6


def reconcile(
    log: LoggedRows, replay: Replay, actions: np.ndarray, saved: str | None, hint: str
) -> tuple[np.ndarray, list[str]]:
    """The probabilities (rows, arms) to store: the checkpoints', but the log has the last word on its action.

    Args:
        hint: a likely cause of any disagreement, as a sentence; or nothing.
    """
    probabilities, index = replay.probabilities[0].copy(), np.arange(len(actions))
    replayed = probabilities[index, actions]
    if log.propensities is None:
        if (replayed <= 0).any():
            raise CramError(
                f"{log.place(replay.rows[replayed.argmin()])}: the step's checkpoint gives this action probability 0, "
                "so it did not draw it. Put all exploration inside the module, and check saved= and the arms' order."
            )
        return probabilities, ["The log has no propensities, so they come from the checkpoints, unchecked."]

    logged = np.minimum(log.propensities[replay.rows], 1)
    rounding = _rounding(logged)
    errors = {shift: np.maximum(error - rounding, 0) for shift, error in replay.errors(actions, logged).items()}
    _refuse_shift(errors, logged, saved)
    differs = errors[0] > _RELATIVE_TOLERANCE * logged
    if differs.sum() > max(len(logged) >= 100, _MOST_FLIPPED * len(logged)):
        row = int(differs.argmax())
        raise CramError(
            f"{log.place(replay.rows[row])}: the logged propensity is {logged[row]:.6g}, but the step's checkpoint "
            f"gives {replayed[row]:.6g}; {differs.sum():,} of {len(logged):,} rows differ.{hint} Check the order "
            "of contexts= and arms=, and that the module includes all exploration, with its rate in a buffer."
        )

    # Where the two agree to the log's last digit, the checkpoint's value is the same number with more digits.
    moved = np.flatnonzero((errors[0] > 0) | (replayed <= 0))
    others = probabilities[moved] + np.finfo(float).tiny
    others[np.arange(len(moved)), actions[moved]] = 0
    probabilities[moved] = others / others.sum(1, keepdims=True) * (1 - logged[moved, None])
    probabilities[moved, actions[moved]] = logged[moved]
    notice = f"The logged propensities agree with the checkpoints on {(~differs).sum():,} of {len(logged):,} rows."
    return probabilities, [notice + " On the others, the logged ones are used." * bool(differs.any())]


def _rounding(logged: np.ndarray) -> float:
    """The error of having been printed with few decimals."""
    decimals = next((count for count in range(2, 7) if np.allclose(logged, logged.round(count), 0, 1e-12)), 7)
    return 0.5 * 10.0**-decimals + _FLOAT_ERROR


def _refuse_shift(errors: dict[int, np.ndarray], logged: np.ndarray, saved: str | None) -> None:
    """A policy that changes slowly passes any tolerance when it is off by one, but its neighbour fits far better."""
    for shift in (-1, 1):
        known = ~np.isnan(errors[shift])
        own, neighbour = errors[0][known], errors[shift][known]
        fits = (neighbour > _RELATIVE_TOLERANCE * logged[known]).sum() <= _MOST_FLIPPED * known.sum()
        if fits and (own > 10 * neighbour + _FLOAT_ERROR).sum() > max(1, 10 * (neighbour > own + _FLOAT_ERROR).sum()):
            if shift == -1 and saved != "after":
                cause = "the checkpoint before. Each was saved after learning from its step's batch: set saved=after"
            elif shift == 1 and saved == "after":
                cause = "the next checkpoint. Each was saved before its step's batch was drawn: set saved=before"
            else:
                which, way_out = ("checkpoint before", "Add") if shift == -1 else ("next checkpoint", "Leave out")
                cause = f"the {which}. {way_out} a first checkpoint, or log the propensities before learning"
            raise CramError(
                f"checkpoints: they are off by one step. Each step's logged propensities come from {cause}."
            )
