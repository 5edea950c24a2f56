"""A learner outside PyTorch that updated in place. Its log is whole, but its earlier policies are gone."""

import numpy as np
import torch
from torch import nn

from cramtorch.calling import rounding, sampling
from cramtorch.evaluation.architecture import run_on_rows, stored_noise
from cramtorch.logs.count_noise import DOUBTFUL_SURPRISE
from cramtorch.policies.functions import HOW_TO_GET_THE_HEADLINE, functions_in
from cramtorch.store.reader import Store

# The function is run on this many steps, or on enough for this many rows; and on no more rows of any one step.
_STEPS, _ROWS = 16, 512
UPDATED_IN_PLACE = (
    "One function acted in every step, and it no longer gives the probabilities that were logged: its model was "
    f"updated in place, or this is another function. {HOW_TO_GET_THE_HEADLINE}"
)


def was_updated_in_place(store: Store, module: nn.Module, device: torch.device) -> bool:
    """Whether a single function acted throughout, and now differs from the log on the first rows of some steps.

    Args:
        module: a private copy, which takes on some checkpoints.
    """
    has_one_function = all(name in store.constant for name in store.history.state if name.endswith("acting"))
    if functions_in(module) is None or not has_one_function or store.recomputed_steps.any():
        return False
    steps = store.saved_steps[~store.chosen_only_steps[store.saved_steps]]
    if len(steps) < 2:
        return False
    noise, comparisons = stored_noise(store, module), []
    n_compared = max(_STEPS, int(_ROWS / store.sizes.mean()))
    for step in steps[np.unique(np.linspace(0, len(steps) - 1, n_compared).round().astype(int))].tolist():
        own = store.step_rows(step)
        # In a shard, the other shards' steps have no rows.
        if (rows := slice(own.start, min(own.stop, own.start + _ROWS))).start < rows.stop:
            module.load_state_dict(store.checkpoints([step])[1])
            with sampling.seeded_draws(module, step):
                comparisons.append(store.compare_with_log(run_on_rows(module, store, rows, device), rows, noise))
    if not comparisons:
        return False
    if noise:
        return noise.surprise(torch.stack([terms.sum(-1) for terms in comparisons], -1)) > DOUBTFUL_SURPRISE
    return any(map(rounding.allowance(is_half_precision=False).is_exceeded, [torch.cat(comparisons), *comparisons]))
