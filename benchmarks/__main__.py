"""Runs the benchmarks. Nothing else should be running on the machine."""

import argparse
import importlib
import logging
import os

# Before NumPy loads: every comparison is of one core with one core.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
SECTIONS = (
    "kernels",
    "greeks",
    "peers",
    "real_problems",
    "scripts",
    "equations",
    "engine",
    "scale",
    "fields",
    "tails",
    "dear",
    "multifidelity",
    "gains",
    "savings",
)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument(
        "--yardstick",
        metavar="FILE",
        help="a module whose lanes_level(samples, steps, rate, volatility) is a hand-fused Milstein "
        "level, to time beside ours",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}")
    logging.getLogger("campaign").setLevel(logging.ERROR)
    for name in arguments.sections or SECTIONS:
        section = importlib.import_module(f"benchmarks.{name}")
        print(f"\n## {section.__doc__}\n", flush=True)
        section.main(*([arguments.yardstick] if name == "kernels" else []))


if __name__ == "__main__":
    main()
