"""The evaluator, from a store on disk, beside the loop that a user would write and the machine's matmul rate.

    python scripts/benchmark_evaluator.py [device=cpu] [repeats=15] [threads=N]

The three take turns, and each one's best time counts. The user's loop only fills the array; it estimates nothing.
"""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from torch import nn

import cramtorch

PUBLISHED = {"estimators": ["cram", "cram_ipw"], "diagnostics": False, "questions": False}
# steps, batch size, features, width, arms
SHAPES = [(200, 100, 64, 256, 10), (2000, 1, 16, 32, 4), (100, 20, 64, 64, 10)]


class Policy(nn.Module):
    """A user's module, of which the evaluator knows nothing beforehand."""

    def __init__(self, features: int, width: int, arms: int) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(features, width), nn.ReLU(), nn.Linear(width, arms))

    def predict_rewards(self, contexts: torch.Tensor) -> torch.Tensor:
        return self.network(contexts)

    def forward(self, contexts: torch.Tensor) -> torch.Tensor:
        return self.network(contexts).softmax(-1)


def record(folder: Path, steps: int, size: int, *sizes: int, checkpoints: bool = True) -> tuple[torch.Tensor, float]:
    """Write a store, and the files that a user would keep. Returns the contexts and `record`'s median time."""
    torch.manual_seed(0)
    policy, contexts, spent = Policy(*sizes), torch.randn(steps * size, sizes[0]), []
    with cramtorch.Recorder(folder / "store") as recorder, torch.no_grad():
        for step, batch in enumerate(contexts.split(size)):
            actions, rewards = policy(batch).multinomial(1), torch.randn(size)
            spent.append(timed(lambda: recorder.record(policy, batch, actions, rewards)))  # noqa: B023
            if checkpoints:
                save_file(policy.state_dict(), folder / f"{step}.safetensors")
            for parameter in policy.parameters():
                parameter += torch.randn_like(parameter) * 0.02 / (step + 1)
    return contexts, statistics.median(spent)


@torch.no_grad()
def users_loop(folder: Path, policy: nn.Module, contexts: torch.Tensor, steps: int, arms: int) -> torch.Tensor:
    probabilities = contexts.new_empty(len(contexts), steps - 1, arms)
    for step in range(1, steps):
        policy.load_state_dict(load_file(folder / f"{step}.safetensors"))
        probabilities[:, step - 1] = policy(contexts)
    return probabilities


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def measure(folder: Path, shape: tuple[int, ...], device: str, repeats: int) -> str:
    steps, size, features, width, arms = shape
    contexts, recording = record(folder, *shape)
    policy, contexts = Policy(features, width, arms).to(device).eval(), contexts.to(device)
    side = 2048 if device == "cpu" else 8192
    square, product = torch.randn(2, side, side, device=device)

    def evaluate(**settings: object) -> cramtorch.Result:
        return cramtorch.evaluate(folder / "store", policy, device=device, **settings)

    works = {
        "ours": lambda: evaluate(**PUBLISHED),
        "loop": lambda: users_loop(folder, policy, contexts, steps, arms),
        "matmul": lambda: torch.mm(square, square, out=product),
        "stable": lambda: evaluate(**PUBLISHED | {"estimators": ["cram", "cram_ipw", "cram_stable"]}),
        "all": evaluate,
        "bfloat16": lambda: evaluate(**PUBLISHED, precision="bfloat16"),
    }
    rounds = [{name: timed(work) for name, work in works.items()} for _ in range(repeats)]
    best = {name: min(times[name] for times in rounds) for name in works}

    rate = side**3 / best["matmul"]
    ceiling = size * steps * (steps - 1) / 2 * (features + arms) * width / rate
    full, low = (works[name]().estimates["cram"] for name in ("ours", "bfloat16"))
    ours = best["ours"]
    return (
        f"| {', '.join(map(str, shape))} | {ours * 1e3:.1f} ms | {best['loop'] / ours:.1f}× | {ceiling / ours:.0%} | "
        f"{best['stable'] / ours:.2f}× | {best['all'] / ours:.2f}× | {best['bfloat16'] / ours:.2f}× | "
        f"{abs(low.value - full.value) / full.std_error:.3f} SE | {recording * 1e3:.2f} ms | {2 * rate / 1e9:.0f} |"
    )


def main(device: str = "cpu", repeats: str = "15", threads: str | None = None) -> None:
    torch.set_num_threads(int(threads or torch.get_num_threads()))
    print(f"{device}, {torch.get_num_threads()} threads, torch {torch.__version__}\n")
    print(
        "| T, B, features, width, K | time | against the user's loop | against the ceiling | time with `cram_stable` | "
        "with everything | in bfloat16 | bfloat16 moves `cram` by | recording a step | GFLOP/s |\n"
        + "| --- " * 10
        + "|"
    )
    # In the working folder, since the system's temporary one may be in memory.
    with tempfile.TemporaryDirectory(dir=".") as folder:
        for number, shape in enumerate(SHAPES):
            print(measure(Path(folder, str(number)), shape, device, int(repeats)), flush=True)


if __name__ == "__main__":
    main(**dict(argument.split("=", 1) for argument in sys.argv[1:]))
