"""Run the examples."""

import argparse
import importlib
import io
import sys

NAMES = ("polynomial", "normal", "stackloss")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m blm_fn.examples", description=__doc__)
    parser.add_argument("name", nargs="?", choices=NAMES, help="one example; all by default")
    arguments = parser.parse_args()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for consoles without Greek
    for name in [arguments.name] if arguments.name else NAMES:
        example = importlib.import_module(f"blm_fn.examples.{name}")
        print(f"== {name}: {example.__doc__}\n")
        example.run()
        print()


if __name__ == "__main__":
    main()
