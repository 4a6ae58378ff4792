"""A picture of a map that needs no JavaScript, for readers without a kernel."""

from html import escape

import numpy as np
import xarray as xr
from PIL import Image, ImageDraw
from plotly.colors import sample_colorscale

from meg_nb.plots.overlay import Head, Overlay, png_uri
from meg_nb.plots.slicing import VIEWS


def still_view(summary: str, head: Head, result: xr.Dataset) -> dict[str, str]:
    """The text and HTML that a notebook keeps in place of a widget."""
    summary += f"\nPeak: {head.describe(Overlay(result).peak(head))}. {head.caption}."
    picture = f'<img alt="Slices through the peak" src="{_slices(head, result)}">'
    return {"text/plain": summary, "text/html": f"{picture}<p>{escape(summary)}</p>"}


def _slices(head: Head, result: xr.Dataset) -> str:
    """Three slices through the peak, coloured above half the range, as a data URI."""
    overlay = Overlay(result)
    at, top = overlay.peak(head), overlay.limits[1]
    palette = 255 * np.array(sample_colorscale("Inferno", 64, 0.3, 1.0, "tuple"))
    pictures = []
    for normal, (_, _, sides) in VIEWS.items():
        voxels, grey = head.cut(normal, at[normal])
        cells = Image.fromarray(overlay.cells(voxels)[::-1].astype(np.float32))
        inner = (0.5, 0.5, cells.width - 0.5, cells.height - 0.5)
        values = np.asarray(cells.resize(grey.shape[::-1], Image.Resampling.BILINEAR, inner))
        shares = (values - overlay.cutoff) / (top - overlay.cutoff)
        colours = palette[(63 * shares.clip(0, 1)).astype(int)]
        picture = Image.fromarray(
            np.where(shares[:, :, None] >= 0, colours, grey[:, :, None]).astype(np.uint8)
        )
        for side, x in zip(sides, (3, picture.width - 10), strict=True):
            ImageDraw.Draw(picture).text((x, 2), side, fill="white")
        pictures.append(picture)
    row = Image.new("RGB", (sum(p.width for p in pictures), max(p.height for p in pictures)))
    for number, picture in enumerate(pictures):
        row.paste(
            picture, (sum(p.width for p in pictures[:number]), (row.height - picture.height) // 2)
        )
    return png_uri(np.asarray(row))
