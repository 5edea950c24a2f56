"""Time and peak memory of reading a table of 100,000 rows against one of 1,000,000.

python scripts/benchmark_tables.py [--formats csv parquet] [--rows 100000 1000000]

Each file is written, and then read, in a process of its own. Memory is what the read adds to the peak that the
imports reached, and time is CPU time.
"""

import argparse
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

FORMATS = ("csv", "arff", "parquet", "npz", "xlsx")


def write(path: Path, n_rows: int) -> None:
    """Eight columns of numbers, two of categories and a label."""
    import numpy as np
    import pandas as pd

    random = np.random.default_rng(0)
    columns = {f"x{index}": random.normal(size=n_rows).round(4) for index in range(8)}
    columns |= {name: random.choice(["red", "green", "blue"], n_rows) for name in ("c0", "c1", "label")}
    frame = pd.DataFrame(columns)
    match path.suffix:
        case ".csv":
            frame.to_csv(path, index=False)
        case ".arff":
            types = [f"@attribute {name} {'real' if name[0] == 'x' else '{red,green,blue}'}" for name in columns]
            path.write_text("\n".join(["@relation table", *types, "@data", ""]))
            frame.to_csv(path, mode="a", header=False, index=False)
        case ".parquet":
            frame.to_parquet(path)
        case ".npz":
            np.savez(path, **columns)
        case ".xlsx":
            frame.to_excel(path, index=False)


def read(path: Path) -> tuple[float, float]:
    """Seconds, and megabytes."""
    import pandas  # noqa: F401 (Arrow would import it during the read)

    from cramtorch.datasets.file import load_file

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6

    before, start = peak(), time.process_time()
    load_file(path)
    return time.process_time() - start, peak() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS[:-1])
    parser.add_argument("--rows", nargs="+", type=int, default=[100_000, 1_000_000])
    arguments = parser.parse_args()
    print("| format | rows | file, MB | seconds | peak memory, MB |\n| --- | --- | --- | --- | --- |")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        for form in arguments.formats:
            for n_rows in arguments.rows:
                path = Path(folder, f"table.{form}")
                pool.submit(write, path, n_rows).result()
                seconds, megabytes = pool.submit(read, path).result()
                size = path.stat().st_size / 1e6
                print(f"| {form} | {n_rows:,} | {size:.0f} | {seconds:.2f} | {megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    main()
