"""A self-contained HTML report."""

import warnings
from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import xarray as xr
from plotly.offline import get_plotlyjs

from meg_nb import __version__, plots, schema
from meg_nb.beamformers.filters import time_courses
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import Scanner
from meg_nb.beamformers.verdict import verdict
from meg_nb.checking.table import findings
from meg_nb.counting.count import count_sources
from meg_nb.plots.tables import source_table
from meg_nb.readout.peaks import peaks
from meg_nb.support.checks import MegWarning
from meg_nb.support.files import PathLike, replacing

_STYLE = """body{font:15px/1.45 system-ui,sans-serif;max-width:800px;margin:2em auto;color:#222}
table{border-collapse:collapse}td,th{padding:2px 10px;border-bottom:1px solid #ddd;text-align:right}
.verdict{border-left:4px solid #d55e00;background:#fbeee4;padding:.3em .6em}
pre{background:#f4f4f4;padding:1em;white-space:pre-wrap}"""
_SHARED = ("active", "baseline", "condition", "trials", "rank")


def report(
    ds: xr.Dataset,
    path: PathLike,
    *,
    title: str = "MEG source analysis",
    sources: xr.Dataset | None = None,
    **scan_options: Any,
) -> None:
    """Scan and count a recording, and write one HTML file that needs no network or Python.

    It holds the figures, the tables, any warnings, the settings and the code for the map.

    Parameters
    ----------
    ds
        A recording. Without a lead field, the report has the data and the count.
    path
        The file to write.
    title
        Its heading.
    sources
        From `find_sources`, to mark and list.
    **scan_options
        As for `scan`.
    """
    options = Options.from_keywords(scan_options)
    write_report(ds, path, options, options.code(), title, sources)


def _table(table: pd.DataFrame) -> str:
    return str(table.to_html(index=False, border=0, na_rep="", float_format="{:.4g}".format))


def _sentence(text: str | None) -> str:
    return f'<p class="verdict">{escape(text)}</p>' if text else ""


def _figures(figures: Iterable[go.Figure]) -> str:
    return "\n".join(one.to_html(full_html=False, include_plotlyjs=False) for one in figures)


def _sections(ds: xr.Dataset, options: Options, sources: xr.Dataset | None) -> dict[str, str]:
    shown = [
        plots.butterfly(ds, options.condition, active=options.active, baseline=options.baseline)
    ]
    if "sensor_position" in ds.variables:
        shown.append(plots.field_map(ds, condition=options.condition))
    sections, settings = {"Data": _figures(shown)}, vars(options)
    placed = "leadfield" in ds or "sensor_position" in ds.variables
    picture = _figures([plots.alignment(ds)] if placed else [])
    sections = {"What was read": findings(ds)._repr_html_() + picture} | sections
    if "leadfield" in ds:
        scanner = Scanner(ds)
        result = scanner.scan(options)
        table = peaks(result, n=8)
        courses = time_courses(ds, result, table["voxel"][:3])
        maps = [plots.slices(result, sources=sources), plots.mosaic(result, sources=sources)]
        sections["Map"] = _sentence(verdict(scanner, options)) + _figures(maps)
        sections["Peaks"] = _table(table.round(dict.fromkeys(table.columns[2:], 0)))
        sections["Peaks"] += _figures([plots.time_courses(courses), plots.scree(result)])
        sections["Covariance"] = _figures([plots.spectrum(result)])
        settings = {k: v for k, v in result.attrs.items() if np.size(v) <= 3}
    count = count_sources(ds, **{name: getattr(options, name) for name in _SHARED})
    sections["Number of sources"] = _figures([plots.count_spectrum(count)])
    if sources is not None:
        sections["Sources"] = _sentence(sources.attrs.get("note"))
    if sources is not None and sources.sizes["source"]:
        sections["Sources"] += _table(source_table(sources))
        sections["Sources"] += _figures([plots.time_courses(sources)])
    rows = [(k, f"{v:.4g}" if isinstance(v, float) else str(v)) for k, v in settings.items()]
    sections["Settings"] = _table(pd.DataFrame(rows, columns=["Setting", "Value"]))
    return sections


def write_report(
    ds: xr.Dataset,
    path: PathLike,
    options: Options,
    code: str,
    title: str,
    sources: xr.Dataset | None,
) -> None:
    ds = schema.validate(ds)
    with replacing(path) as scratch:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MegWarning)
            sections = _sections(ds, options, sources)
        if "leadfield" in ds:
            sections["Code"] = f"<pre>{escape(code)}</pre>"
        notes = ["These data are simulated."] * ("simulated" in ds.attrs)
        notes += [ds.attrs["credit"]] if "credit" in ds.attrs else []
        notes += dict.fromkeys(str(w.message) for w in caught if w.category is MegWarning)
        body = "".join(f"<p>{escape(note)}</p>" for note in notes)
        body += "".join(f"<h2>{name}</h2>\n{content}\n" for name, content in sections.items())
        scratch.write_text(
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
            f"<style>{_STYLE}</style><script>{get_plotlyjs()}</script><h1>{escape(title)}</h1>"
            f"{body}<p>Made with meg_nb {__version__}.</p></html>",
            encoding="utf-8",
        )
