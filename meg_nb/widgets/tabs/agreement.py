"""Where the map and the sentence above it differ, and why."""

import xarray as xr
from scipy.spatial.distance import cdist

from meg_nb import schema
from meg_nb.plots.brain.overlay import Head, Overlay
from meg_nb.readout.peaks import local_peaks
from meg_nb.settings.state import MAP
from meg_nb.support.checks import Array, collecting_warnings
from meg_nb.widgets.live_panel import Panel
from meg_nb.widgets.viewers.place_links import Part, Places, link, words

_NEAR = 0.025  # metres: nearer than this, a peak and a source are taken for one
_MOST_NAMED = 3


def _named(names: list[str], places: Array) -> list[Part]:
    parts: list[Part] = []
    for name, place in zip(names[:_MOST_NAMED], places, strict=False):
        parts += [words(", " * bool(parts)), link(name, place)]
    return [*parts, words(f" and {len(places) - _MOST_NAMED} more" * (len(places) > _MOST_NAMED))]


def differences(overlay: Overlay, found: xr.Dataset, head: Head) -> list[Part]:
    """Nothing, if each source has a painted peak near it, and each painted peak a source."""
    if not found.sizes["source"]:
        return []
    tops = local_peaks(overlay.result, overlay.values)
    tops, sources = head.points[tops[overlay.shown[tops]]], schema.positions(found)
    near, parts = cdist(tops, sources) <= max(_NEAR, 1.5 * head.spacing), []
    if len(unseen := sources[hidden := ~near.any(axis=0)]):
        names = [one.likeliest for one in head.likely(unseen, found["uncertainty"].values[hidden])]
        why = (
            ". The fit finds sources that a map hides: weak ones beside a strong one, and those "
            "that share a time course. "
        )
        parts += [words("A source, but no peak above the threshold: "), *_named(names, unseen)]
        parts.append(words(why))
    if len(ghosts := tops[~near.any(axis=1)]):
        why = (
            ". A map's peaks are not tested: noise and other sources leave some, most of all deep "
            "in the head. The fit needs no source there."
        )
        named = _named(head.name(ghosts).phrases, ghosts)
        parts += [words("A peak, but no source: "), *named, words(why)]
    return parts


class Agreement(Panel):
    displays = (*MAP, "atlas", "threshold", "false_alarm", "_revision")

    def build(self) -> None:
        self.text = Places(self.analysis.pointer)
        self.arrange([], [self.text])
        self.add_class("meg-aside")

    def draw(self) -> None:
        state, found, parts = self.state, self.analysis.sources, []
        if found is not None and state.rhythm is None and not state.over_time:
            with collecting_warnings():
                overlay = Overlay(self.analysis.result(), threshold=state.threshold)
            parts = differences(overlay, found, self.analysis.head)
        self.text.say(parts)
