"""Peak memory and time on large inputs, each in a process of its own. Linux only.

    python scripts/benchmark_memory.py [short] [long] [rows] [more_rows] [arms] [catalogue] [study]

The policy is a softmax over an MLP with 8 inputs and 32 hidden units. A pass is one call of it on all rows, in calls of
the size that is fastest here.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from benchmark_evaluator import Policy, record, timed
from torch import nn

# steps, batch size, arms, and whether the default call is measured beside the quick one
STORES = {
    "short": (2_000, 1, 3, True),
    "long": (20_000, 1, 3, True),
    "rows": (100, 10_000, 20, True),
    "more_rows": (100, 100_000, 20, False),
    "arms": (20, 500, 5_000, True),
    "catalogue": (24, 1_000, 20_000, False),
}
N_FEATURES = 8
STUDY = "study algorithm=linear_greedy dataset=synthetic replications=20000"
CHILD = """
import time
from cramtorch import evaluate
from benchmark_memory import make_policy
start = time.perf_counter()
{work}
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(int(peak.split()[1]) * 1024 / 1e6, time.perf_counter() - start)
"""


def make_policy(n_arms: int) -> nn.Module:
    return Policy(nn.Sequential(nn.Linear(N_FEATURES, 32), nn.ReLU(), nn.Linear(32, n_arms)))


def in_a_child(work: str) -> tuple[float, float]:
    """Peak resident MB, and seconds."""
    command = [sys.executable, "-c", CHILD.format(work=work)]
    output = subprocess.run(command, cwd=Path(__file__).parent, stdout=subprocess.PIPE, text=True, check=True).stdout
    peak, seconds = map(float, output.split()[-2:])
    return peak, seconds


@torch.no_grad()
def pass_seconds(policy: nn.Module, contexts: torch.Tensor, n_arms: int) -> float:
    def one_pass(call_rows: int) -> None:
        for part in contexts.split(call_rows):
            policy(part)

    return min(timed(lambda entries=entries: one_pass(entries // n_arms)) for entries in (2**18, 2**20, 2**22) * 2)


def measure_store(folder: Path, steps: int, size: int, n_arms: int, has_default: bool) -> None:
    torch.manual_seed(0)
    policy, contexts, store = make_policy(n_arms), torch.randn(steps * size, N_FEATURES), folder / "store"
    record(folder, policy, contexts, steps, checkpoints=False)
    store_mb = sum(path.stat().st_size for path in store.rglob("*")) / 1e6
    one_pass = pass_seconds(policy, contexts, n_arms)
    for call in ("quick", "default")[: 1 + has_default]:
        work = f"evaluate({str(store)!r}, make_policy({n_arms}), device='cpu', progress=False, quick={call == 'quick'})"
        peak, seconds = in_a_child(work)
        cells = f"{store_mb:,.0f} MB | {call} | {peak:,.0f} MB | {seconds:.1f} s | {seconds / one_pass:,.0f}"
        print(f"| {steps:,} × {size:,} | {n_arms:,} | {cells} |", flush=True)


def main(cases: list[str]) -> None:
    print(f"The imports alone take {in_a_child('')[0]:.0f} MB.\n")
    print("| steps × rows | arms | store | call | peak memory | time | passes |\n" + "| --- " * 7 + "|")
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            if case != "study":
                measure_store(Path(folder), *STORES[case])
                continue
            arguments = [*STUDY.split(), f"output_dir={folder}"]
            peak, seconds = in_a_child(f"from cramtorch.cli.main import main; assert main({arguments}) == 0")
            print(f"\n`cramtorch {STUDY}` takes {peak:,.0f} MB and {seconds:.1f} s.")


if __name__ == "__main__":
    main(sys.argv[1:] or list(STORES))
