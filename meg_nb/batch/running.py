"""Apply the explorer's settings to everyone in a study."""

import json
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from meg_nb.batch.folder import ResultFolder, fingerprint
from meg_nb.batch.measures import COLUMNS, check_places
from meg_nb.batch.people import Files, find_people, paths_of, selection, storable
from meg_nb.batch.plan import Plan
from meg_nb.batch.workers import outcomes
from meg_nb.export.tables import to_csv
from meg_nb.groups.template_maps import check_smooth, to_template
from meg_nb.head.geometry import check_spacing
from meg_nb.io.loading import load
from meg_nb.io.netcdf import open_saved, save
from meg_nb.settings.state import OVERRULED
from meg_nb.support.checks import check_count, listing, warn
from meg_nb.support.docstrings import documented
from meg_nb.support.files import PathLike

_REPORTED = ("trials", "seconds", "warnings", "anatomy")


@documented(like=load, without=["source"])
def run_batch(
    people: Any,
    settings: Any = None,
    folder: PathLike = "meg_nb_results",
    *,
    select: Mapping[str, str | Sequence[str]] | None = None,
    contrast: bool = False,
    difference: bool = False,
    table: str | Sequence[str] | None = None,
    spacing: float | None = None,
    smooth: float = 0.0,
    workers: int | None = None,
    progress: bool = True,
    **load_options: Any,
) -> xr.Dataset:
    """Make the explorer's map for everyone in a study, and join the maps for `group_test`.

    Each result is saved as it comes. The same call later does only those who are new, who
    failed, or whose files have changed. Someone who fails does not stop the others. The work
    runs on the open `dask.distributed` client, or else on this machine's cores.

    Parameters
    ----------
    people
        A BIDS folder; a list of files, or a pattern such as "data/*-epo.fif"; or a dict from
        each person's label to their file or files, as `load` takes them.
    settings
        The file that the explorer's "Save settings" wrote, an explorer, or a dict of settings.
    folder
        Gets each person's own result in `people/`, the joined `maps.nc`, and `report.csv`.
    select
        Chooses among BIDS names, as in {"task": "faces", "ses": "1"}.
    contrast
        Make the contrast of the conditions `first` and `second`, as in the Compare tab.
    difference
        Make their `difference`, which is the one to use for evoked responses.
    table
        Also write `table.csv`, with the amplitude and latency of each person's conditions: at
        their own "sources", or in regions such as ["left superior temporal"]. By default as
        last time in this folder, or else at the sources of a difference.
    spacing
        The step of each person's grid and of the shared one, in metres; by default as in `load`
        and `to_template`.
    workers
        How many people to analyse at once without a client; by default one for each core, as
        memory allows. With 1, all happens in this process.
    progress
        Show a bar, and each failure as it happens.
    **load_options
        The options of `load`. In a file's name, as in "mri/{subject}-trans.fif", {subject} stands
        for the person's label. Without `events`, a continuous record is cut at its annotations,
        which in BIDS are its events.tsv, or else at its triggers; None keeps it whole. A BIDS
        tree's own anatomy is used unless you give `forward`, `trans`, `bem` or `mri`, even as None.

    Returns
    -------
    xarray.Dataset
        `activity(subject, voxel)` on the grid of `to_template`. `attrs["failed"]` is a dict from
        each person who is missing to the reason.
    """
    grid: dict[str, Any] = {} if spacing is None else {"spacing": check_spacing(spacing)}
    smooth = check_smooth(smooth)
    workers = None if workers is None else check_count("workers", workers, 1)
    if contrast and difference:
        raise ValueError("Choose contrast or difference. Each needs a folder of its own.")
    analysis = "difference" if difference else "contrast" if contrast else "map"
    plan, places = Plan.of(settings, analysis, load_options | grid), check_places(table)
    everyone = find_people(people, select)
    results = ResultFolder(folder, plan.description, everyone, selection(select))
    plan = replace(plan, places=places or results.places or plan.places)
    if excluded := plan.settings.get("excluded"):
        warn(f"The settings leave out {listing(excluded)}, and do so for everyone.")
    if choices := [name for name in OVERRULED if name in plan.settings]:
        warn(f"The settings overrule cleaning with {listing(choices)}, and do so for everyone.")
    failed = _analyse(everyone, plan, results, workers, progress)

    maps, rows, measured = {}, [], []
    for label, files in everyone.items():
        attrs: dict[Any, Any] = {}
        if label not in failed:
            try:
                result = open_saved(results.file_of(label), lazy=False)
                attrs = result.attrs
                maps[label] = to_template(result, smooth=smooth, **grid)
                own = pd.DataFrame(json.loads(attrs.get("batch_table", "{}")))
                measured += own.assign(subject=label).to_dict("records")
            except ValueError as error:
                failed[label] = str(error)
        rows.append(
            {"subject": label, "status": "failed" if label in failed else "done"}
            | {"reason": failed.get(label, "")}
            | {name: attrs.get(f"batch_{name}", "") for name in _REPORTED}
            | ({"answer": attrs.get("answer", "")} if difference else {})
            | {"files": "\n".join(map(str, paths_of(files)))}
        )
    report = results.path / "report.csv"
    to_csv(pd.DataFrame(rows), report)
    reasons = " ".join(f"{label}: {reason}" for label, reason in list(failed.items())[:3])
    if not maps:
        raise ValueError(f"Nobody could be analysed; {report} has every reason. {reasons}")
    joined = _joined(maps).assign_attrs(failed=failed)
    save(joined, results.path / "maps.nc")
    if plan.places is not None:
        to_csv(pd.DataFrame(measured, columns=["subject", *COLUMNS]), results.path / "table.csv")
    if doubted := [row["subject"] for row in rows if row["warnings"]]:
        warn(f"There were warnings for {listing(doubted)}. Read them in {report}.")
    if failed:
        warn(f"{len(failed)} of {len(rows)} people failed; {report} has every reason. {reasons}")
    return joined


def _analyse(
    everyone: dict[str, Files],
    plan: Plan,
    results: ResultFolder,
    workers: int | None,
    progress: bool,
) -> dict[str, str]:
    """Saves the results that are not there yet, and returns why each of the others failed."""
    from tqdm.auto import tqdm

    inputs = {
        label: fingerprint(plan.inputs(label, files), files) for label, files in everyone.items()
    }
    tasks = {
        label: partial(plan.carry_out, label, files)
        for label, files in everyone.items()
        if not results.has(label, inputs[label], plan.places)
    }
    for label in tasks:
        results.check_same_recordings(label)
    failed, done = {}, len(everyone) - len(tasks)
    bar = tqdm(
        desc="People", total=len(everyone), initial=done, unit="person", disable=not progress
    )
    with bar, closing(outcomes(tasks, workers)) as arriving:
        for label, outcome in arriving:
            if not isinstance(outcome, str):
                results.keep(label, inputs[label], outcome)
            else:
                failed[label] = storable(outcome)
                if progress:
                    bar.write(f"{label} failed: {failed[label]}")
            bar.update()
    return {label: failed[label] for label in everyone if label in failed}


def _joined(maps: dict[str, xr.Dataset]) -> xr.Dataset:
    how: dict[str, Any] = {"data_vars": "all", "coords": "minimal", "compat": "override"}
    joined = xr.concat(list(maps.values()), "subject", join="outer", **how)
    return joined.assign_coords(subject=list(maps))
