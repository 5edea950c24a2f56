"""The smaller forms in which format 3 stores a step of a large catalogue."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

# A smaller table costs less to store than to compute again.
_MOST_ARMS, _LEAST_ENTRIES = 256, 2**12
# Each table, and the column that holds only the chosen arm's entries of it.
CHOSEN = {"probabilities": "chosen_probabilities", "predictions": "chosen_predictions"}
MASK_BITS = "available_bits"


def is_large(table: Tensor) -> bool:
    """Whether a step's (rows, arms) table is worth leaving to its checkpoint."""
    return table.shape[1] > _MOST_ARMS and table.numel() >= _LEAST_ENTRIES


def compacted(columns: Mapping[str, Tensor], is_reproducible: bool) -> dict[str, Tensor]:
    """The columns to write for a step's, which are on the CPU.

    Args:
        is_reproducible: whether the step has a checkpoint that gives its probabilities and its predictions back.
    """
    stored = dict(columns)
    if "available" in stored and stored["available"].shape[1] > _MOST_ARMS:
        stored[MASK_BITS] = torch.from_numpy(np.packbits(stored.pop("available").numpy(), axis=1))
    if is_reproducible and is_large(stored["probabilities"]):
        for table, chosen in CHOSEN.items():
            if table in stored:
                stored[chosen] = stored.pop(table).gather(1, stored["actions"][:, None])[:, 0]
    return stored
