"""What the scheduler and the store cost"""

import functools
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import campaign
from benchmarks.kernels import ROOT
from benchmarks.support import CALL, GBM, MILSTEIN, best, header, kernel, row, seconds

COMMAND = str(Path(sys.executable).with_name("campaign"))
TABLES = {"model": GBM, "payoff": CALL, "method": MILSTEIN}


def efficiency(rmse: float, store: str) -> tuple[float, float]:
    """The campaign's seconds, and the share of them that two bare kernels need for its samples."""
    took = seconds(lambda: campaign.run(TABLES | {"rmse": rmse}, store, workers=2))
    counts = campaign.open(store).samples.values.tolist()

    def half() -> None:
        for level, samples in enumerate(counts):
            block = max(1024 >> level, 32)
            kernel(level, samples // block // 2 * block, **TABLES)()

    with ThreadPoolExecutor(2) as threads:
        return took, seconds(
            lambda: [done.result() for done in [threads.submit(half) for _ in "ab"]]
        ) / took


def main() -> None:
    header("measure", "seconds", "ratio")
    run = functools.partial(subprocess.run, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as folder:
        rmse = 0.001 * (campaign.run(TABLES | {"rmse": 0.001}, workers=2).seconds.item() / 40) ** 0.5
        took, shares = zip(*(efficiency(rmse, f"{folder}/long{i}") for i in range(3)), strict=True)
        row(
            "speed of a campaign on 2 workers, over two bare kernels",
            *map(statistics.median, (took, shares)),
        )
        stores = (f"{folder}/tiny{i}" for i in range(99))
        tiny = [COMMAND, "run", ROOT / "examples/asian.toml", "--set", "rmse=0.1", "--store"]
        t = best(
            {
                "imports": lambda: run(
                    [sys.executable, "-c", "import distributed, xarray, zarr, numba, sympy"]
                ),
                "tiny": lambda: run([*tiny, next(stores)]),
                "help": lambda: run([COMMAND, "--help"]),
            }
        )
    over = "over importing distributed, xarray, zarr, numba and sympy"
    row(f"time of a tiny campaign, {over}", t["tiny"], t["tiny"] / t["imports"])
    row("time of --help, over the same", t["help"], t["help"] / t["imports"])
