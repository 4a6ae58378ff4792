"""python -m benchmarks [PAGE ...] [--reuse]"""

import argparse
import warnings
from importlib import import_module

import meg_nb as mn
from benchmarks import pages

PAGES = (
    "speed",
    "growth",
    "browser",
    "papers",
    "counting",
    "lifelike",
    "ideal",
    "dynamics",
    "groups",
    "artefacts",
    "difference",
    "eeg",
)


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure, and rewrite the pages under docs/.")
    parser.add_argument("pages", nargs="*", default=["speed"], help=f"any of {', '.join(PAGES)}")
    parser.add_argument("--reuse", action="store_true", help="keep finished measurements")
    arguments = parser.parse_args()
    if unknown := set(arguments.pages) - set(PAGES):
        parser.error(f"unknown page {', '.join(unknown)}; choose from {', '.join(PAGES)}")
    pages.REUSE = arguments.reuse
    warnings.simplefilter("ignore", mn.MegWarning)
    for page in arguments.pages:
        import_module(f"benchmarks.{page}_page").write()


if __name__ == "__main__":
    main()
