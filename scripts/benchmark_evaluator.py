"""The evaluator on users' architectures, beside a reference loop and the ceiling that matrix products set.

    python scripts/benchmark_evaluator.py [policies=mlp,cnn] [steps=100] [calls=default,cram,quick] [rounds=3]

A pass is one call of the policy on all rows; each policy has enough rows for that to take 0.2 s or more. The reference
loop loads each checkpoint and runs it on the later rows. It estimates nothing. Each round times all of them in turn, by
the clock. `policies=minilm` downloads a model, and needs the `transformers` package.
"""

import math
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

import cramtorch
from cramtorch.structured import trees

N_ARMS, SHORTEST_PASS = 10, 0.2
CALLS = {
    "default": {},
    "cram": {"estimators": ["cram"], "diagnostics": False, "questions": False},
    "quick": {"quick": True},
}


class Policy(nn.Module):
    """A user's module, of which the evaluator knows nothing beforehand."""

    def __init__(self, body: nn.Module) -> None:
        super().__init__()
        self.body = body

    def forward(self, contexts: trees.Tree) -> Tensor:
        return self.body(contexts).softmax(-1)


def mlp() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, N_ARMS))


def cnn() -> nn.Module:
    first, second = (
        nn.Sequential(nn.Conv2d(*c, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)) for c in ((1, 16), (16, 32))
    )
    return nn.Sequential(first, second, nn.Flatten(), nn.Linear(32 * 49, N_ARMS))


class Transformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embedding, self.head = nn.Embedding(1000, 64), nn.Linear(64, N_ARMS)
        self.encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(64, 4, 128, batch_first=True), 2)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.encoder(self.embedding(tokens)).mean(1))


class Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.gru, self.head = nn.GRU(16, 64, batch_first=True), nn.Linear(64, N_ARMS)

    def forward(self, sequences: Tensor) -> Tensor:
        return self.head(self.gru(sequences)[0][:, -1])


class Embedding(nn.Module):
    """A user's ID and the last 20 items that they saw."""

    def __init__(self) -> None:
        super().__init__()
        self.users, self.items = nn.Embedding(2000, 32), nn.Embedding(2000, 32)
        self.head = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, N_ARMS))

    def forward(self, ids: Tensor) -> Tensor:
        return self.head(torch.cat([self.users(ids[:, 0]), self.items(ids[:, 1:]).mean(1)], -1))


class Adapted(nn.Module):
    """A frozen layer with a low-rank adapter."""

    def __init__(self, width: int, rank: int = 8) -> None:
        super().__init__()
        self.base = nn.Linear(width, width).requires_grad_(False)
        self.down, self.up = nn.Linear(width, rank, bias=False), nn.Linear(rank, width, bias=False)

    def forward(self, hidden: Tensor) -> Tensor:
        return self.base(hidden) + self.up(self.down(hidden)) * 0.5


class AdaptedBlock(nn.Module):
    """Attention with adapters on the queries and values, in the manner of a Hugging Face encoder."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.query, self.value = Adapted(width), Adapted(width)
        self.key, self.output = (nn.Linear(width, width).requires_grad_(False) for _ in range(2))
        self.feed = nn.Sequential(nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, width))
        self.norms = nn.ModuleList([nn.LayerNorm(width), nn.LayerNorm(width)]).requires_grad_(False)
        self.feed.requires_grad_(False)

    def forward(self, hidden: Tensor) -> Tensor:
        n_rows, length, _ = hidden.shape
        parts = (
            part(hidden).view(n_rows, length, 4, -1).transpose(1, 2) for part in (self.query, self.key, self.value)
        )
        attended = nn.functional.scaled_dot_product_attention(*parts).transpose(1, 2).reshape(hidden.shape)
        hidden = self.norms[0](hidden + self.output(attended))
        return self.norms[1](hidden + self.feed(hidden))


class Lora(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embedding, self.head = nn.Embedding(1000, 64).requires_grad_(False), nn.Linear(64, N_ARMS)
        self.blocks = nn.Sequential(AdaptedBlock(64), AdaptedBlock(64))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.blocks(self.embedding(tokens)).mean(1))


class MiniLM(nn.Module):
    """A frozen encoder, with masked mean pooling outside it."""

    def __init__(self) -> None:
        from transformers import AutoModel

        super().__init__()
        self.encoder = AutoModel.from_pretrained("sentence-transformers/all-MiniLM-L6-v2").requires_grad_(False)
        self.head = nn.Linear(384, N_ARMS)

    def forward(self, texts: dict[str, Tensor]) -> Tensor:
        states, mask = self.encoder(**texts).last_hidden_state, texts["attention_mask"][..., None]
        return self.head((states * mask).sum(1) / mask.sum(1))


def texts(n_rows: int) -> dict[str, Tensor]:
    mask = (torch.arange(24) < torch.randint(6, 25, (n_rows, 1))).long()
    return {"input_ids": torch.randint(1000, 20000, mask.shape) * mask, "attention_mask": mask}


@dataclass(frozen=True)
class Case:
    body: Callable[[], nn.Module]
    contexts: Callable[[int], trees.Tree]
    fewest_rows: int
    is_frozen: bool = False


CASES = {
    "mlp": Case(mlp, lambda n: torch.randn(n, 64), 100_000),
    "cnn": Case(cnn, lambda n: torch.randn(n, 1, 28, 28), 2_000),
    "transformer": Case(Transformer, lambda n: torch.randint(1000, (n, 16)), 4_000),
    "gru": Case(Recurrent, lambda n: torch.randn(n, 20, 16), 8_000),
    "embedding": Case(Embedding, lambda n: torch.randint(2000, (n, 21)), 100_000),
    "lora": Case(Lora, lambda n: torch.randint(1000, (n, 16)), 4_000),
    "minilm": Case(MiniLM, texts, 300, is_frozen=True),
}


def changing(policy: nn.Module) -> dict[str, Tensor]:
    return {name: parameter.data for name, parameter in policy.named_parameters() if parameter.requires_grad}


@torch.no_grad()
def record(folder: Path, policy: nn.Module, contexts: trees.Tree, steps: int, checkpoints: bool = True) -> None:
    """Write a store of a policy that settles, and the files that a user would keep."""
    size = trees.count_rows(contexts) // steps
    with cramtorch.Recorder(folder / "store", seed=0) as recorder:
        for step in range(steps):
            actions = recorder.act(policy, trees.take_rows(contexts, slice(step * size, (step + 1) * size)))
            recorder.observe(torch.randn(size) + actions % N_ARMS / N_ARMS)
            if checkpoints:
                save_file(changing(policy), folder / f"{step}.safetensors")
            for tensor in changing(policy).values():
                tensor += torch.randn_like(tensor) * 0.02 / (step + 1)


@torch.no_grad()
def reference_loop(folder: Path, policy: nn.Module, contexts: trees.Tree, steps: int, stride: int) -> None:
    size = trees.count_rows(contexts) // steps
    for step in range((stride + 1) // 2, steps, stride):
        policy.load_state_dict(load_file(folder / f"{step}.safetensors"), strict=False)
        policy(trees.take_rows(contexts, slice(step * size, None)))


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


@torch.no_grad()
def time_pass(policy: nn.Module, contexts: trees.Tree) -> float:
    return median(timed(lambda: policy(contexts)) for _ in range(3))


def enough_contexts(case: Case, policy: nn.Module, steps: int, device: str) -> trees.Tree:
    n_rows = float(case.fewest_rows)
    while True:
        contexts = case.contexts(math.ceil(n_rows / steps) * steps)
        # With a margin, since later timings differ.
        shortfall = 1.3 * SHORTEST_PASS / time_pass(policy.to(device), trees.to_device(contexts, device))
        if shortfall <= 1:
            return contexts
        n_rows *= min(1.05 * shortfall, 2)


def count_operations(policy: nn.Module, contexts: trees.Tree) -> float:
    """The floating-point operations of the products of one pass. With gradients on, attention is not fused away."""
    with FlopCounterMode(display=False) as counter:
        policy(trees.take_rows(contexts, slice(16)))
    return counter.get_total_flops() * trees.count_rows(contexts) / 16


def measure(folder: Path, name: str, steps: int, calls: list[str], device: str, rounds: int, rate: float) -> str:
    torch.manual_seed(0)
    case = CASES[name]
    policy, has_loop = Policy(case.body()).eval(), calls != ["quick"]
    contexts = enough_contexts(case, policy, steps, device)
    record(folder, policy.cpu(), contexts, steps, has_loop)
    policy, contexts = policy.to(device), trees.to_device(contexts, device)
    # The encoder's loop would take minutes, so every 25th checkpoint stands for those around it.
    stride = 25 if case.is_frozen else 1
    evaluate = partial(cramtorch.evaluate, folder / "store", policy, device=device, progress=False)
    seconds: dict[str, list[float]] = {kind: [] for kind in ("pass", "loop", *calls)}
    for _ in range(rounds):
        seconds["pass"].append(time_pass(policy, contexts))
        if has_loop:
            seconds["loop"].append(stride * timed(partial(reference_loop, folder, policy, contexts, steps, stride)))
        for call in calls:
            seconds[call].append(timed(partial(evaluate, **CALLS[call])))

    def ratio(above: str, below: str, digits: int) -> str:
        ratios = [one / other for one, other in zip(seconds[above], seconds[below], strict=True)]
        return "{1:.{0}f} ({2:.{0}f}–{3:.{0}f})".format(digits, median(ratios), min(ratios), max(ratios))

    cells = [name, f"{steps:,}", f"{trees.count_rows(contexts):,}", f"{median(seconds['pass']):.2f} s"]
    cells.append(ratio("loop", "pass", 0) if has_loop else "")
    for call in calls:
        cells.append(ratio(call, "pass", 1) + ("" if call == "quick" else f" · {ratio('loop', call, 2)}"))
        if call == "cram" and case.is_frozen:
            # The count is of the products of every checkpoint, of which a frozen encoder needs next to none.
            cells.append("")
        elif call == "cram":
            cells.append(f"{count_operations(policy, contexts) * (steps - 1) / 2 / rate / median(seconds[call]):.0%}")
    return "| " + " | ".join(cells) + " |"


def main(
    policies: str = "mlp,cnn,transformer,gru,embedding,lora",
    steps: str = "100",
    calls: str = "default,cram,quick",
    device: str = "cpu",
    rounds: str = "3",
) -> None:
    side = 1024 if device == "cpu" else 8192
    square, product = torch.randn(2, side, side, device=device)
    rate = 2 * side**3 / min(timed(lambda: torch.mm(square, square, out=product)) for _ in range(10))
    print(f"{device}, {torch.get_num_threads()} threads, torch {torch.__version__}, {rate / 1e9:.0f} GFLOP/s")
    print("A cell gives passes, then the speed as a multiple of the reference loop's: the rounds' median and range.\n")
    titles = [
        "policy",
        "T",
        "rows",
        "a pass",
        "reference loop",
        *calls.replace("cram", "cram,of the ceiling").split(","),
    ]
    print("| " + " | ".join(titles) + " |\n" + "| --- " * len(titles) + "|")
    for name in policies.split(","):
        for n_steps in map(int, steps.split(",")):
            # In the working folder, since the system's temporary one may be in memory.
            with tempfile.TemporaryDirectory(dir=".") as folder:
                print(measure(Path(folder), name, n_steps, calls.split(","), device, int(rounds), rate), flush=True)


if __name__ == "__main__":
    main(**dict(argument.split("=", 1) for argument in sys.argv[1:]))
