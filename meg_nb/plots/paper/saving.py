"""Any figure as a PNG, SVG or PDF file, with no browser."""

import base64
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from meg_nb.plots.style import WIDTH, Spec
from meg_nb.support.checks import check_choice, check_number
from meg_nb.support.files import PathLike, replacing

FORMATS = ("png", "svg", "pdf")
# Text stays text, in fonts that journals accept, and the same figure gives the same file.
_SETTINGS = {"svg.fonttype": "none", "pdf.fonttype": 42, "svg.hashsalt": "meg_nb"}
_UNDATED: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def _plain(value: Any) -> Any:
    """Without Nones in dicts, and with Plotly's packed arrays unpacked."""
    if isinstance(value, Mapping) and "bdata" in value:
        array = np.frombuffer(base64.b64decode(value["bdata"]), value["dtype"])
        return array.reshape([int(size) for size in str(value.get("shape", -1)).split(",")])
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple) and value and isinstance(value[0], Mapping):
        return [_plain(item) for item in value]
    return value


def as_spec(figure: Any) -> Spec:
    spec = figure.to_plotly_json() if hasattr(figure, "to_plotly_json") else figure
    if not isinstance(spec, Mapping) or "data" not in spec or "layout" not in spec:
        raise TypeError(
            f"Expected a figure, such as mn.plots.slices(result), not {type(figure).__name__}."
        )
    return dict(_plain(spec))


def figure_bytes(
    figure: Any, file_format: str = "png", *, width: float | None = None, dpi: float = 300
) -> bytes:
    """The content of the file that `save_figure` writes. `figure` may be a plain spec."""
    from matplotlib import style

    from meg_nb.plots.paper.page import Page

    check_choice("format", file_format, FORMATS)
    spec, dpi = as_spec(figure), check_number("dpi", dpi, 30, 1200)
    layout = spec["layout"]
    if width is None:
        meta = layout.get("meta")
        width = layout.get("width") or (
            meta.get("width", WIDTH) if isinstance(meta, dict) else WIDTH
        )
    width = check_number("width, in pixels at 96 to the inch,", width, 200, 4000)
    stream = io.BytesIO()
    with style.context(["default", _SETTINGS]):
        page = Page(list(spec["data"]), layout, width).figure
        page.savefig(
            stream,
            format=file_format,
            dpi=dpi,
            bbox_inches="tight",
            pad_inches=0.04,
            metadata=_UNDATED.get(file_format),
        )
    return stream.getvalue()


def save_figure(
    figure: Any, path: PathLike, *, width: float | None = None, dpi: float = 300
) -> None:
    """Save a figure for a paper, on white, with no browser.

    Parameters
    ----------
    figure
        From any function of `mn.plots`, with any changes to its titles and ranges.
    path
        Ending in .png, .svg or .pdf. In the last two, lines and text stay editable.
    width
        In pixels at 96 to the inch; by default 780, or 206 mm. Text keeps its size.
    dpi
        The resolution of a PNG file, and of the pictures inside the others.
    """
    ending = Path(path).suffix.lower().removeprefix(".")
    if ending not in FORMATS:
        raise ValueError(f"{Path(path).name!r} must end in .png, .svg or .pdf.")
    with replacing(path) as scratch:
        scratch.write_bytes(figure_bytes(figure, ending, width=width, dpi=dpi))
