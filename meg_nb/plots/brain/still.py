"""A picture of a map that needs no JavaScript, for readers without a kernel."""

from html import escape, unescape

import numpy as np
import xarray as xr
from PIL import Image, ImageDraw

from meg_nb.plots.brain.overlay import Head, Overlay
from meg_nb.plots.brain.slicing import VIEWS
from meg_nb.plots.pictures import coloured, png_uri


def still_view(summary: str, head: Head, result: xr.Dataset) -> dict[str, str]:
    """The text and HTML that a notebook keeps in place of a widget."""
    summary += f"\nPeak: {unescape(head.describe(Overlay(result).peak(head)))}. {head.caption}."
    picture = f'<img alt="Slices through the peak" src="{_slices(head, result)}">'
    return {"text/plain": summary, "text/html": f"{picture}<p>{escape(summary)}</p>"}


def _slices(head: Head, result: xr.Dataset) -> str:
    """Three slices through the peak, coloured above half the range, as a data URI."""
    overlay = Overlay(result)
    at, (low, high) = overlay.peak(head), overlay.limits
    scale = overlay.colours({})["colorscale"]
    pictures = []
    for normal, (_, _, sides) in VIEWS.items():
        voxels, grey = head.cut(normal, at[normal])
        cells = Image.fromarray(overlay.cells(voxels)[::-1].astype(np.float32))
        inner = (0.5, 0.5, cells.width - 0.5, cells.height - 0.5)
        values = np.asarray(cells.resize(grey.shape[::-1], Image.Resampling.BILINEAR, inner))
        colours = coloured((values - low) / (high - low), scale)
        picture = Image.fromarray(np.where(colours[:, :, 3:], colours[:, :, :3], grey[:, :, None]))
        for side, x in zip(sides, (3, picture.width - 10), strict=True):
            ImageDraw.Draw(picture).text((x, 2), side, fill="white")
        pictures.append(picture)
    row = Image.new("RGB", (sum(p.width for p in pictures), max(p.height for p in pictures)))
    for number, picture in enumerate(pictures):
        row.paste(
            picture, (sum(p.width for p in pictures[:number]), (row.height - picture.height) // 2)
        )
    return png_uri(np.asarray(row))
