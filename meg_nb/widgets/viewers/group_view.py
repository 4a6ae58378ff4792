"""What the viewer of results adds for a group: the verdict, and each person at the crosshair."""

from collections.abc import Callable
from html import escape

import ipywidgets as w
import numpy as np
import xarray as xr

from meg_nb.groups.inference import group_test
from meg_nb.permutations.engine import LEVEL
from meg_nb.plots.brain.overlay import Head
from meg_nb.plots.diagnostics.people import courses_chart, outliers, people_chart, samples_of
from meg_nb.plots.style import compose
from meg_nb.support.checks import collecting_warnings, listing
from meg_nb.widgets.kit.live_figure import Click, LiveFigure
from meg_nb.widgets.kit.scripted_widget import Pointer
from meg_nb.widgets.viewers.place_links import Part, link, milliseconds, words

_MOST_NAMED = 4
_P_TITLES = {"p_fwe": "corrected p", "p_cluster": "its cluster's p"}


def described(maps: xr.Dataset) -> xr.Dataset:
    """The mean and t, which are quick, without the p values."""
    with collecting_warnings():
        group = group_test(maps, 1, 0, cluster_p=None)
    group = group.drop_vars(["p", "p_fwe"]).drop_dims(["peak", "permutation"])
    group.attrs = {k: v for k, v in group.attrs.items() if k not in ("permutations", "seed")}
    return group


def about_group(group: xr.Dataset, head: Head) -> tuple[list[Part], str]:
    """A sentence, and a note."""
    count = " against ".join(str(len(members)) for members in samples_of(group))
    missing = group.attrs.get("failed")
    note = f" Missing, because their analysis failed: {listing(missing)}." if missing else ""
    if "peak_voxel" not in group:
        note = f"t asks whether {group.attrs['tested']}.{note}"
        return [words(f"{count} people, not yet tested.")], note
    note = (
        f"A {group.attrs['test']} test of whether {group.attrs['tested']}, corrected for the whole "
        f"brain by {group.attrs['permutations']} permutations.{note}"
    )
    voxels = group.get_index("voxel").get_indexer(group["peak_voxel"].values)
    rows = np.flatnonzero(voxels >= 0)
    if not len(rows):
        return [words(f"{count} people: nothing passes a corrected p of {LEVEL}.")], note
    parts = [words(f"{count} people: ")]
    for row in rows[:_MOST_NAMED]:
        peak = group.isel(peak=row)
        time = float(peak["peak_time"]) if "peak_time" in peak else None
        by_voxel = peak["peak_p_fwe"] <= LEVEL
        p = f"p = {peak.peak_p_fwe:.2g}" if by_voxel else f"cluster p = {peak.peak_p_cluster:.2g}"
        t = f"t = {float(peak['peak_t']):+.1f}".replace("-", "−")
        when = "" if time is None else f" at {milliseconds(time)}"
        place = link(str(peak["peak_region"].values), head.points[voxels[row]], time)
        parts += [words(", " * (len(parts) > 1)), place, words(f"{when} ({t}, {p})")]
    rest = f", and {len(rows) - _MOST_NAMED} more" * (len(rows) > _MOST_NAMED)
    return [*parts, words(f"{rest}.")], note


class People(w.VBox):
    """`choose` hears the position of a person whose point is clicked."""

    def __init__(self, pointer: Pointer, choose: Callable[[int], None]) -> None:
        self._choose, self._count = choose, 0
        tip = "Click a person to see their map, and again for the group's. Orange is an outlier."
        self.figure = LiveFigure(self._clicked, name="people", tip=tip)
        self.courses = LiveFigure(name="people_over_time").follow_time(pointer)
        self.summary = w.HTML()
        super().__init__([self.figure, self.summary])

    def _clicked(self, click: Click) -> None:
        if 0 <= round(click.x) < self._count:
            self._choose(round(click.x))

    def show(self, group: xr.Dataset, voxel: int, time: float | None, chosen: int | None) -> None:
        here, samples = group.isel(voxel=voxel), samples_of(group)
        now = here if time is None else here.sel(time=time, method="nearest")
        people, self._count = now["subject_activity"], group.sizes["subject"]
        self.figure.show(compose([[people_chart(people, samples, chosen)]], 230))
        if time is not None:
            chart = courses_chart(here["subject_activity"], people.values, samples, chosen)
            self.courses.show(compose([[chart]], 200), time)
            self.children = [self.figure, self.summary, self.courses]
        facts = [f"{int(people.count())} of {self._count} people cover this voxel"]
        if np.isfinite(now["t"]):
            facts.append(f"t = {float(now['t']):.1f}".replace("-", "−"))
            facts += [f"{text} = {float(now[p]):.2g}" for p, text in _P_TITLES.items() if p in now]
        else:
            facts.append("too few to test")
        far = people["subject"].values[outliers(people.values, samples)]
        apart = f" Far from the others: {listing(far)}." if len(far) else ""
        self.summary.value = f"<p>{escape(', '.join(facts) + '.' + apart)}</p>"
