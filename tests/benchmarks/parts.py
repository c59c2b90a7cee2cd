"""The command line of a simulation that has several parts."""

import argparse
from pathlib import Path


def run_parts(description, functions, count_flag, count_help=None):
    parts = {each.__name__: each for each in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument(count_flag, type=int, default=500, help=count_help)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--checkpoints", type=Path, default=Path("build/validation"))
    options = parser.parse_args()
    for part in options.parts:
        parts[part](options)
