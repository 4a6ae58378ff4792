"""`meg-nb run`. It imports nothing heavy until it runs, so that `--help` is quick."""

import argparse
import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

_FILES = {
    "forward": "an MNE forward solution",
    "trans": "the head-to-MRI transform",
    "bem": "the BEM",
    "mri": "the MRI; none ignores a BIDS tree's anatomy",
    "noise_cov": "a noise covariance, or an empty-room record",
}
_LOADING = ("events", "event_id", "trigger_mask", "epoch", "band", *_FILES)


def _edge(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


def _named(text: str) -> tuple[str, list[str]]:
    name, _, values = text.partition("=")
    return name, (values or name).split(",")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("people", nargs="+", metavar="BIDS_ROOT_OR_FILE", help="a BIDS folder, or people's files")
    add("--settings", type=Path, metavar="JSON", help="from the explorer; default: its defaults")
    add("--out", type=Path, default="meg_nb_results", help="default: meg_nb_results")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "type": _named}
    add("--select", metavar="KEY=VALUE", help="among BIDS names: task=faces ses=1,2", **several)
    add("--contrast", action="store_true", help="make the Compare tab's contrast of conditions")
    add("--difference", action="store_true", help="make the difference of two evoked responses")
    places = "sources, or regions such as 'left superior temporal'"
    add("--table", nargs="+", metavar="PLACE", help=f"tabulate amplitude and latency: {places}")
    add("--spacing", type=float, metavar="METRES", help="of each person's grid, and the shared one")
    add("--smooth", type=float, default=0.0, metavar="METRES", help="blur the joined maps")
    add("--workers", type=int, metavar="N", help="default: one for each core, as memory allows")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    add("--quiet", action="store_true", help="show no progress")
    about = "The options of mn.load. In a file's name, {subject} stands for each person's label."
    add = parser.add_argument_group("loading", about).add_argument
    add("--events", help="annotations, trigger, a channel, a file, or none; default: what there is")
    add("--event-id", metavar="NAME=CODE", help="the events to keep: face=1,2 house=3", **several)
    add("--trigger-mask", type=int, metavar="BITS", help="such as 255")
    add("--epoch", nargs=2, type=float, metavar=("START", "STOP"), help="in seconds")
    add("--band", nargs=2, type=_edge, metavar=("LOW", "HIGH"), help="in Hz, or none")
    for name, what in _FILES.items():
        add(f"--{name.replace('_', '-')}", metavar="FILE", help=what)


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise OSError('--scheduler needs Dask: pip install "dask[distributed]"') from None
    client: AbstractContextManager[Any] = Client(address)
    return client


def run(arguments: argparse.Namespace) -> int:
    """0 if everyone is done, 1 if anyone failed, and 130 if it was interrupted."""
    from meg_nb.batch.running import run_batch
    from meg_nb.support.checks import collecting_warnings

    given = vars(arguments)
    options = {name: given[name] for name in _LOADING if given[name] is not None}
    for name in ("events", "mri"):
        if options.get(name, "").lower() == "none":
            options[name] = None
    if "event_id" in options:
        options["event_id"] = dict(options["event_id"])
    own = ("contrast", "difference", "table", "spacing", "smooth", "workers")
    options |= {name: given[name] for name in own}
    options |= {"select": dict(arguments.select or []), "progress": not arguments.quiet}
    try:
        with _cluster(arguments.scheduler), collecting_warnings() as warned:
            maps = run_batch(arguments.people, arguments.settings, arguments.out, **options)
    except KeyboardInterrupt:
        print("Stopped. What is done is saved; run the same command to go on.", file=sys.stderr)
        return 130
    for message in warned:
        print(f"meg-nb: {message}", file=sys.stderr)
    done, file = maps.sizes["subject"], arguments.out / "maps.nc"
    print(f"{done} of {done + len(maps.attrs['failed'])} maps are in {file}.")
    print(f'To see them: meg-nb explore "{file}"')
    return int(bool(maps.attrs["failed"]))
