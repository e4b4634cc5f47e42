"""Print each ratio, with both sides measured in this run on the same work."""

import argparse
import contextlib
import importlib
import logging
import subprocess
import sys

GROUPS = (
    "regression",
    "shapes",
    "kriging",
    "maps",
    "dynamic",
    "selection",
    "ecosystem",
    "unknowns",
    "grouped",
    "errors",
    "smooths",
    "sandwiches",
    "service",
    "checks",
    "factors",
    "meanings",
    "sampler",
    "coverage",
    "audit",
    "forecasts",
    "competition",
)


@contextlib.contextmanager
def busy_core():
    process = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        yield
    finally:
        process.kill()
        process.wait()


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--load", action="store_true", help="keep one core busy meanwhile")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"unknown groups {sorted(unknown)}; choose from {', '.join(GROUPS)}")
    logging.disable(logging.INFO)  # pydlm sets up the root logger, and Dask would then fill it
    print("| Work | Ours | Against | Theirs | Ratio | Target | |\n" + "| --- " * 7 + "|")
    with busy_core() if arguments.load else contextlib.nullcontext():
        for group in arguments.groups or GROUPS:
            try:
                module = importlib.import_module(f"benchmarks.{group}")
            except ImportError as error:
                parser.error(f'{error}. The peers come with: pip install ".[bench]"')
            for row in module.rows():
                print(row, flush=True)


if __name__ == "__main__":
    main()
