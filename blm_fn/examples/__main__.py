"""Run the examples."""

from __future__ import annotations

import argparse
import importlib
import io
import os
import sys
from pathlib import Path

NAMES = (
    "stackloss",
    "normal",
    "polynomial",
    "autocorrelation",
    "spline",
    "interpolator",
    "field",
    "kriging",
    "nile",
    "seasonal",
    "longley",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m blm_fn.examples", description=__doc__)
    parser.add_argument("name", nargs="?", choices=NAMES, help="one example; all by default")
    parser.add_argument("--plots", type=Path, metavar="DIR", help="also draw PNG files there")
    arguments = parser.parse_args()
    figures = None
    if arguments.plots:
        try:
            figures = importlib.import_module("blm_fn.examples.figures")
            arguments.plots.mkdir(parents=True, exist_ok=True)
        except (ImportError, OSError) as error:
            parser.error(f"--plots: {error}")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for consoles without Greek
    for name in [arguments.name] if arguments.name else NAMES:
        example = importlib.import_module(f"blm_fn.examples.{name}")
        print(f"== {name}: {example.__doc__}\n")
        study = example.run()
        for title, figure in getattr(figures, name, lambda _: ())(study):
            figure.savefig(path := arguments.plots / f"{name}_{title}.png", dpi=100)
            print(f"drew {path}")
        print()


if __name__ == "__main__":
    try:
        main()
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has seen enough; Python must not flush to it again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
