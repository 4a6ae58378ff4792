"""What the browser needs to paint maps by itself: see js/scenes.js. Places are in millimetres."""

from html import unescape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import affine_transform

from meg_nb import schema
from meg_nb.head.geometry import stored_affine
from meg_nb.plots.brain.glass import Glass
from meg_nb.plots.brain.inflated import Inflated
from meg_nb.plots.brain.marks import tips, true_places
from meg_nb.plots.brain.overlay import SENSITIVITY_UNIT, Head, overlay_of
from meg_nb.plots.brain.slicing import Mosaic
from meg_nb.plots.pictures import rgba
from meg_nb.plots.style import CLEAR
from meg_nb.readout.peaks import map_values
from meg_nb.support.checks import Array
from meg_nb.widgets.kit.scripted_widget import Bundle, packed

_MRI_STEP = 0.00125
_GLASS_PIXEL, _GLASS_FOOT = 2.0, 20.0
_MOST_CODE = 65534


def _per_millimetre(rows: Array) -> Array:
    """Rows that multiply (x, y, z, 1) in metres, made to take millimetres."""
    return np.asarray(rows / [1000, 1000, 1000, 1])


def _anatomy(head: Head, inside: Array) -> Array:
    """Grey values in boxes that fill the head's limits; without an MRI, the grid's outline."""
    low, spans = head.limits[:, 0], np.ptp(head.limits, axis=1)
    shape = np.ceil(spans / max(_MRI_STEP, spans.max() / 200)).astype(int)
    to_head = np.diag([*(spans / shape), 1])
    to_head[:3, 3] = low + spans / shape / 2
    if head.volume is None:
        values, to_index, order = (
            88 * inside.astype(np.uint8),
            np.diag([*[1 / head.step] * 3, 1]),
            0,
        )
        to_index[:3, 3] = -low / head.step
    else:
        values, to_index, order = head.volume.values, head.volume.head_to_index, 1
    grey = affine_transform(values, to_index @ to_head, output_shape=tuple(shape), order=order)
    return np.asarray(0.8 * grey, dtype=np.uint8)


def _slices(head: Head) -> Bundle:
    centres = np.stack(np.meshgrid(*head.axes, indexing="ij"), axis=-1)
    gaps, cells = head.tree.query(centres, distance_upper_bound=head.reach)
    anatomy, to_mni = _anatomy(head, gaps < np.inf), stored_affine(head.result, "head_to_mni")
    regions, names = pd.factorize(np.array(head.regions.phrases, dtype=object))
    arrays = {
        "points": (1000 * head.points).astype(np.float32),
        "cells": np.where(gaps < np.inf, cells, -1).astype(np.int32),
        "regions": regions.astype(np.int32),
        "anatomy": anatomy,
    }
    return Bundle.of(
        arrays,
        shape=cells.shape,
        anatomyShape=anatomy.shape,
        origin=(1000 * head.limits[:, 0]).tolist(),
        step=1000 * float(head.step),
        spacing=1000 * head.spacing,
        levels=(1000 * Mosaic(head).levels).tolist(),
        names=list(names),
        toMni=None if to_mni is None else _per_millimetre(1000 * to_mni[:3]).tolist(),
        inHead=head.result.attrs.get("space") != "mni",
        caption=head.caption,
    )


def _glass(head: Head) -> Bundle:
    glass = Glass.of(head)
    views, outline = _per_millimetre(glass.projections()), glass.outline()
    views[:, 1, 3] += _GLASS_FOOT
    return Bundle.of(
        {},
        size=[float(glass.wide), glass.high + _GLASS_FOOT],
        pixel=_GLASS_PIXEL,
        views=views.tolist(),
        outline=[outline["x"], outline["y"] + _GLASS_FOOT],
        labels=[
            [t["text"], t["x"], t["y"] + _GLASS_FOOT - 2, t["xanchor"]] for t in glass.labels()
        ],
        caption=glass.caption(np.empty((0, 4))).replace(" · ○ true", ""),
    )


def _cortex(head: Head) -> Bundle:
    view = Inflated.of(head)
    layers = view.layers()
    high, wide = layers["shape"]
    rows, columns = np.divmod(layers["pixels"], wide)
    arrays = {
        "points": (1000 * view.points).astype(np.float32),
        "pixels": ((high - 1 - rows) * wide + columns).astype(np.int32),
        "vertices": layers["vertices"].astype(np.int32),
        "weights": (255 * layers["weights"].clip(0, 1)).round().astype(np.uint8),
        "grey": (layers["grey"] * layers["light"]).astype(np.uint8),
        "light": (255 * layers["light"]).astype(np.uint8),
    }
    if layers["sources"] is not None:
        arrays["sources"] = layers["sources"].astype(np.int32)
    return Bundle.of(
        arrays,
        size=[wide, high],
        labels=[[*title, "center"] for title in layers["titles"]],
        caption="Simulated data · " * ("simulated" in head.result.attrs) + view.caption,
    )


# The others also use what the slices have.
SCENES = {"slices": _slices, "glass": _glass, "cortex": _cortex}


def scene(head: Head, name: str) -> Bundle:
    bundle: Bundle = head.views.get(("scene", name), lambda: SCENES[name](head))
    return bundle


def frames(result: xr.Dataset, variable: str, title: str) -> dict[str, Any]:
    """A map, or one for each time, in 16 bits: 0 is NaN, and the rest span its limits."""
    if is_blank := result.attrs.get("painted") == "nothing":  # its legend still needs colours
        result = result.assign_attrs(painted="significant")
    overlay = overlay_of(result, None, None, variable, "scree")[0]
    values = map_values(result, variable, over_time=True)
    heights, (low, high) = -np.log10(values) if overlay.reversed else values, overlay.limits
    codes = np.nan_to_num(1.5 + _MOST_CODE * ((heights.T - low) / (high - low)).clip(0, 1))
    times = schema.values(result, "time") if values.ndim > 1 else np.empty(0)
    floor = 0.0 if overlay.diverging else low
    least = overlay_of(result, None, None, variable, 0)[0].cutoff
    colours = [colour for _, colour in overlay.colours({})["colorscale"] if colour != CLEAR]
    units = result[variable].attrs.get("units", "")
    return dict(
        packed(
            {
                "codes": (codes * (not is_blank)).astype(np.uint16).ravel(),
                "times": times.tolist(),
                "low": low,
                "high": high,
                "least": (least - floor) / (high - floor),
                "floor": ((overlay.floor or least) - floor) / (high - floor),
                "scree": (overlay.cutoff - floor) / (high - floor),
                "diverging": overlay.diverging,
                "reversed": overlay.reversed,
                "palette": [[round(255 * share) for share in rgba(one)[:3]] for one in colours],
                "peak": overlay.peak_voxel,
                "peakFrame": int(np.argmax(times == overlay.result["time"].item()))
                if len(times)
                else 0,
                "title": title,
                "quantity": unescape(overlay.quantity),
                "units": {"dB": " dB", "%": "%"}.get(units, ""),
                "isSensitivity": units == SENSITIVITY_UNIT,
            }
        )
    )


def marks(head: Head, found: Array) -> dict[str, Any]:
    """`found` is from `found_arrows`."""
    names = [one.likeliest for one in head.likely(found[:, :3], found[:, 3])] if len(found) else []
    rows = zip(1000 * found, 1000 * tips(found), names, strict=True)
    return {
        "truth": (1000 * true_places(head.result)).tolist(),
        "found": [
            {"place": row[:3].tolist(), "radius": float(row[3]), "tip": tip.tolist(), "name": name}
            for row, tip, name in rows
        ],
    }
