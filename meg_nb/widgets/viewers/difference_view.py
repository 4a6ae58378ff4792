"""What a test of two conditions says, with its places as links."""

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.contrasts.difference.description import predicate
from meg_nb.permutations.engine import LEVEL
from meg_nb.plots.brain.overlay import Head
from meg_nb.readout.significant import nearest_voxels
from meg_nb.support.checks import capitalised, counted
from meg_nb.widgets.viewers.place_links import Part, link, words


def about_difference(result: xr.Dataset, head: Head | None) -> list[Part]:
    """The words of `attrs["answer"]`."""
    if "answer" not in result.attrs:
        return [words("The difference is not tested.")]
    peaks = np.flatnonzero(result["peak_p_fwe"].values <= LEVEL)
    if head is None or not len(peaks):
        return [words(result.attrs["answer"])]
    names = [one.phrase for one in head.likely(schema.positions(result, "peak_"))]
    places, parts = head.points[nearest_voxels(result, "peak_")], []
    for peak in map(int, peaks):
        name = capitalised(names[peak] or result["peak_region"].values[peak])
        parts += [link(str(name), places[peak], round(float(result["peak_latency"][peak]), 6))]
        parts += [words(f" {predicate(result, peak)}. ")]
    return parts


def about_contrast(result: xr.Dataset, head: Head) -> list[Part]:
    if "p_fwe" not in result:
        return [words("This map is not tested, and may be chance. Press Permute.")]
    p, adjusted = result["p_fwe"].values, result["adjusted"].values
    what = "Power at {:g}–{:g} Hz" if "band" in result.attrs else "Activity"
    what, parts = what.format(*result.attrs.get("band", ())), []
    for side, sign in (("first", 1), ("second", -1)):
        sizes = np.where(p <= LEVEL, sign * adjusted, 0)
        if count := int((sizes > 0).sum()):
            voxel = int(sizes.argmax())
            where = f"for {result.attrs[side]} in {counted(count, 'voxel')}"
            parts += [words(f"{what} is higher {where}, most of all in ")]
            parts += [link(head.likely(head.points[voxel])[0].phrase, head.points[voxel])]
            parts += [words(f" (p = {p[voxel]:.2g}). ")]
    names = "{first} and {second}".format_map(result.attrs)
    nothing = f"{what} differs between {names} by no more than chance"
    return parts or [words(f"{nothing} (least p = {np.nanmin(p):.2g}).")]
