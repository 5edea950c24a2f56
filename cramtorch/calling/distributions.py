"""A policy's output as a distribution over actions: drawing from it, and its log-probabilities in float64."""

import math
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeGuard

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent, constraints

from cramtorch.errors import CramError
from cramtorch.structured.taken_actions import TakenActions
from cramtorch.validation import inputs

# A larger ratio is never drawn from a sound log, and the cap keeps its powers finite.
_MOST_LOG_RATIO = 60.0
# Two threads that each seeded the global generator, and put it back, would draw the same numbers.
_SEEDING = threading.RLock()
_KEEP_SPREAD = "Keep its scale above a floor, as in scale = 0.01 + softplus(raw)."


class ActionDistribution(Protocol):
    """One distribution for each row, such as a `torch.distributions.Distribution` whose `batch_shape` is (rows,)."""

    def sample(self) -> Tensor:
        """(rows, ...) one action for each row."""

    def log_prob(self, value: Tensor) -> Tensor:
        """(rows,) the log of the probability, or of the density, with which `sample` draws each row's action."""


def is_distribution(output: Any) -> TypeGuard[ActionDistribution]:
    return callable(getattr(output, "sample", None)) and callable(getattr(output, "log_prob", None))


def as_table_if_listed(output: Any) -> Any:
    """A `Categorical` over each row's arms as its (rows, arms) probabilities; any other output as it is."""
    if not isinstance(output, Categorical) or len(output.batch_shape) != 1:
        return output
    is_plain = type(output).sample is Categorical.sample and type(output).log_prob is Categorical.log_prob
    return output.probs if is_plain else output


@contextmanager
def explaining_validation(name: str = "policy") -> Iterator[None]:
    """A parameter or an action that `torch.distributions` refuses becomes a CramError."""
    try:
        yield
    except ValueError as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if not frame.f_globals.get("__name__", "").startswith("torch.distributions"):
            raise
        finding = str(error).partition(", but found")[0]
        if "GreaterThan" in finding and "parameter" in finding:
            cause = f"its distribution has no spread, or its training diverged ({finding}). {_KEEP_SPREAD}"
        elif "support" in finding:
            cause = (
                f"an action is outside the support of its distribution ({finding}). Log actions as they were drawn, "
                "and keep the support the same throughout the run."
            )
        else:
            cause = f"its distribution is not valid ({finding}). If training diverged, lower the learning rate."
        raise CramError(f"{name}: {cause}") from error


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """`Distribution.sample` takes no generator, so the global ones are seeded, and then put back as they were."""
    is_cpu = device.type == "cpu"
    with _SEEDING, torch.random.fork_rng([] if is_cpu else [device], device_type="cuda" if is_cpu else device.type):
        torch.default_generator.manual_seed(seed)
        if not is_cpu:
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield


def draw(distribution: ActionDistribution, n_rows: int) -> Tensor:
    """(rows, ...) from the global random state."""
    check_batch_shape(distribution, n_rows)
    actions = distribution.sample()
    if not isinstance(actions, Tensor) or actions.shape[:1] != (n_rows,):
        raise CramError(
            f"policy: the sample() of its {type(distribution).__name__} gave {_describe(actions)} for {n_rows} "
            "contexts. It should give one tensor, with an action for each row along its first dimension."
        )
    # A transform with a cache knows its own output, and would give it a log-probability that no reload could.
    return actions.detach().clone()


def check_batch_shape(distribution: ActionDistribution, n_rows: int, name: str = "policy") -> None:
    if not isinstance(distribution, Distribution) or (shape := tuple(distribution.batch_shape)) == (n_rows,):
        return
    way_out = "Give it parameters for each row: distribution.expand([len(contexts)]), if they are all alike."
    if shape[:1] == (n_rows,):
        way_out = (
            f"If a row's action has several parts, wrap it in torch.distributions.Independent(…, {len(shape) - 1}); "
            "if it is one number, squeeze(-1) the parameters."
        )
    raise CramError(
        f"{name}: its {type(distribution).__name__} has batch_shape {shape}, but should have ({n_rows},), one "
        f"distribution for each of the {n_rows} contexts. {way_out}"
    )


def log_probabilities(distribution: ActionDistribution, actions: Tensor, name: str = "policy") -> Tensor:
    """(rows,) float64 log π(a_i | x_i), which is −∞ outside the support."""
    n_rows = len(actions)
    check_batch_shape(distribution, n_rows, name)
    if isinstance(distribution, Distribution):
        inputs.check_shape("actions", actions, (n_rows, *distribution.event_shape), f"one of the {name}'s for each row")
    with explaining_validation(name):
        is_inside = _in_support(distribution, actions)
        if is_inside is None or is_inside.all():
            return _log_prob(distribution, actions, name)
        # `log_prob` may refuse such an action, so any other stands in for it.
        with seeded(0, actions.device):
            possible = actions.where(is_inside.view(-1, *[1] * (actions.ndim - 1)), distribution.sample())
        return _log_prob(distribution, possible, name).where(is_inside, -torch.inf)


def ratios(output: Any, taken: TakenActions, name: str = "policy") -> Tensor:
    """(rows, 1) float64 π(a_i | x_i) / p_i, from the output of π on the contexts."""
    if not is_distribution(output):
        raise CramError(
            f"{name}: returned {_describe(output)}, but the log's actions were drawn from distributions. It should "
            "return a torch.distributions.Distribution over the same actions, or any object with sample and log_prob."
        )
    log_ratios = log_probabilities(output, taken.actions, name) - taken.log_propensities
    return log_ratios.clamp_max(_MOST_LOG_RATIO).exp()[:, None]


def log_propensities(distribution: ActionDistribution, actions: Tensor) -> Tensor:
    """(rows,) float64 on the CPU, for actions that are said to be drawn from `distribution`. It may draw more.

    Raises:
        CramError: if they cannot have been, or if no importance ratio could be formed from them.
    """
    inputs.check_finite("actions", actions, "If the policy drew it, its training diverged: lower the learning rate.")
    logs = log_probabilities(distribution, actions.clone()).cpu()
    is_inside = _in_support(distribution, actions)
    if is_inside is not None and (row := inputs.first_row(~is_inside.cpu().numpy())) is not None:
        raise CramError(
            f"actions: row {row} holds {_show(actions[row])}, which is outside the support of the policy's "
            f"{type(distribution).__name__}. Log each action as it was drawn; clip, round or rescale it afterwards."
        )
    if _has_no_spread(distribution, actions, logs):
        raise CramError(
            f"policy: its {type(distribution).__name__} has no spread: it draws the very same action each time. Such a "
            f"policy has no density, so no other can be compared with it. {_KEEP_SPREAD}"
        )
    if (row := inputs.first_row(~logs.isfinite().numpy())) is not None:
        raise CramError(
            f"policy: the log-probability of row {row}'s action, {_show(actions[row])}, is {float(logs[row])}. Give "
            "the policy that drew the action. If a tanh or a sigmoid rounded it to the edge of its range, return the "
            "distribution before that transform, and transform the action in the environment."
        )
    return logs


def uniform_log_probabilities(distribution: ActionDistribution, n_rows: int) -> Tensor | None:
    """(rows,) float64 on the CPU, of the uniform policy on the support; None unless that is bounded and fixed."""
    support = _support(distribution)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if (log_size := getattr(support, "log_size", None)) is not None:
        return -log_size.double().cpu()
    low, high = (getattr(support, bound, None) for bound in ("lower_bound", "upper_bound"))
    low, high = (0, 1) if support is constraints.boolean else (low, high)
    # Bounds that are tensors may be learned, and then no one policy is the uniform one.
    if not (isinstance(distribution, Distribution) and isinstance(low, int | float) and isinstance(high, int | float)):
        return None
    log_size = distribution.event_shape.numel() * math.log(high - low + support.is_discrete)
    return torch.full((n_rows,), -log_size, dtype=torch.float64, device="cpu") if math.isfinite(log_size) else None


def _log_prob(distribution: ActionDistribution, actions: Tensor, name: str) -> Tensor:
    if type(distribution) is Independent:
        # A float32 sum over a long action would round by more than neighbouring checkpoints differ.
        return distribution.base_dist.log_prob(actions).double().reshape(len(actions), -1).sum(1)
    logs = distribution.log_prob(actions)
    if not isinstance(logs, Tensor) or logs.shape != (len(actions),):
        raise CramError(
            f"{name}: the log_prob of its {type(distribution).__name__} gave {_describe(logs)} for {len(actions)} "
            "contexts. It should give one number for each row: sum over the parts of an action, best in float64."
        )
    return logs.double()


def _support(distribution: ActionDistribution) -> Any:
    """None where the distribution does not declare one."""
    try:
        support = distribution.support if isinstance(distribution, Distribution) else None
    except NotImplementedError:
        return None
    return None if constraints.is_dependent(support) else support


def _in_support(distribution: ActionDistribution, actions: Tensor) -> Tensor | None:
    """(rows,) bool; None if the support is not declared."""
    support = _support(distribution)
    return None if support is None else support.check(actions).reshape(len(actions), -1).all(1)


def _has_no_spread(distribution: ActionDistribution, actions: Tensor, logs: Tensor) -> bool:
    """Whether most rows draw one real-valued action thrice, without the probability under 1 of a discrete choice."""
    if not actions.is_floating_point() or getattr(_support(distribution), "is_discrete", False):
        return False
    is_stuck = ~(logs < 0)
    for _ in range(2):
        if 2 * is_stuck.sum() > len(actions):
            again = distribution.sample()
            if again.shape != actions.shape:
                return False
            is_stuck &= (again == actions).reshape(len(actions), -1).all(1).cpu()
    return bool(2 * is_stuck.sum() > len(actions))


def _describe(value: Any) -> str:
    return f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"


def _show(action: Tensor) -> str:
    entries = [f"{entry:.6g}" for entry in action.flatten()[:8].tolist()] + ["…"] * (action.numel() > 8)
    return f"[{', '.join(entries)}]" if action.ndim else entries[0]
