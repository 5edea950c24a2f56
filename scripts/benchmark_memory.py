"""Peak memory and time on large inputs, each in a process of its own. Linux only.

    python scripts/benchmark_memory.py [CASE ...]

Evaluations compute everything that they do by default.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmark_evaluator import record

# steps, batch size, features, width, arms
STORES = {
    "rows": (1000, 100, 64, 256, 10),
    "tenfold": (1000, 1000, 64, 256, 10),
    "arms": (100, 100, 64, 64, 5000),
}
STUDY = "study algorithm=linear_greedy dataset=synthetic replications=20000"
CHILD = """
import sys, time
from cramtorch import evaluate
from benchmark_evaluator import Policy
start = time.process_time()
{work}
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(int(peak.split()[1]) * 1024 / 1e6, time.process_time() - start)
"""


def in_a_child(work: str) -> tuple[float, float]:
    """Peak resident MB, and processor seconds."""
    command = [sys.executable, "-c", CHILD.format(work=work)]
    output = subprocess.run(command, cwd=Path(__file__).parent, stdout=subprocess.PIPE, text=True, check=True).stdout
    peak, seconds = map(float, output.split()[-2:])
    return peak, seconds


def main(cases: list[str]) -> None:
    bare, _ = in_a_child("")
    print(
        f"The bare import takes {bare:.0f} MB.\n\n| case | peak | above the import | processor time |\n"
        + "| --- " * 4
        + "|"
    )
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            if case == "study":
                label, arguments = f"`cramtorch {STUDY}`", [*STUDY.split(), f"output_dir={folder}"]
                work = f"from cramtorch.cli.main import main; assert main({arguments}) == 0"
            else:
                record(Path(folder), *STORES[case], checkpoints=False)
                label = ", ".join(map(str, STORES[case]))
                work = f"evaluate({folder + '/store'!r}, Policy(*{STORES[case][2:]}), device='cpu')"
            peak, seconds = in_a_child(work)
        print(f"| {label} | {peak:.0f} MB | {peak - bare:.0f} MB | {seconds:.1f} s |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or [*STORES, "study"])
