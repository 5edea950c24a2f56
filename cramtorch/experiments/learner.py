"""A user's learner: a policy module with the method `learn(contexts, actions, rewards)`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from cramtorch.calling import policy_calls
from cramtorch.calling.operations import storage_key
from cramtorch.draws import Draws
from cramtorch.errors import CramError
from cramtorch.experiments.seeding import keeping_random_state, seed_globally
from cramtorch.structured import trees
from cramtorch.structured.trees import Tree


def build_learner(factory: Callable[[], Any], draws: Draws) -> nn.Module:
    """With the initial weights of the draws' replication. It leaves the global random streams seeded."""
    seed_globally(draws.seeds()[0])
    learner = factory()
    if not isinstance(learner, nn.Module):
        raise CramError(f"learner: is a {type(learner).__name__}, not a torch.nn.Module.")
    if not callable(getattr(learner, "learn", None)):
        raise CramError(f"learner: {type(learner).__name__} has no method learn(contexts, actions, rewards). Add one.")
    return learner.to(draws.device)


def check_learner(factory: Callable[[], Any], contexts: Tree, n_arms: int) -> None:
    """Refuse, before anything is written, a learner that cannot act on these contexts or is not built anew."""
    with keeping_random_state():
        learner, other = (build_learner(factory, Draws(0, replication)) for replication in (0, 1))
        try:
            with policy_calls.evaluating(learner):
                probabilities = act(learner, contexts, None)
        except CramError:
            raise
        except Exception as error:
            fields = ", ".join(f"{name} {tuple(leaf.shape)}" for name, leaf in trees.leaves(contexts).items())
            raise CramError(f"learner: fails on the first batch, {fields}: {error!r}.") from error
    if probabilities.shape[1] != n_arms:
        raise CramError(
            f"learner: gives probabilities for {probabilities.shape[1]} arms, but there are {n_arms}. Nothing is "
            "passed to its constructor for you: give it the number of arms yourself."
        )
    trained = {storage_key(weight) for weight in other.parameters() if weight.requires_grad} - {None}
    if learner is other or any(storage_key(weight) in trained for weight in learner.parameters()):
        raise CramError(
            "learner: two calls of it share weights that learn, so one replication would go on from another. Build "
            "the network inside the function, or freeze the part that is shared with requires_grad_(False)."
        )


def act(learner: nn.Module, contexts: Tree, n_arms: int | None) -> Tensor:
    """(rows, arms) probabilities, checked."""
    return policy_calls.probabilities(learner, contexts, None, n_arms, "learner")


def teach(learner: Any, contexts: Tree, actions: Tensor, rewards: Tensor) -> None:
    """The rewards take the precision of the learner's weights, as the contexts do."""
    state = (tensor for tensor in (*learner.parameters(), *learner.buffers()) if tensor.is_floating_point())
    precision = torch.promote_types(next(state, torch.empty(0)).dtype, torch.float32)
    with torch.enable_grad():
        learner.learn(trees.clone(policy_calls.as_contexts(contexts, learner)), actions, rewards.to(precision))
