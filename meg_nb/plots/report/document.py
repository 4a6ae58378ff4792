"""A self-contained HTML report."""

from collections.abc import Iterable, Sequence
from html import escape, unescape
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import xarray as xr
from plotly.offline import get_plotlyjs

from meg_nb import __version__, plots, schema
from meg_nb.beamformers.maps import scan
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import Scanner
from meg_nb.beamformers.verdict import verdict
from meg_nb.checking.table import findings
from meg_nb.counting.count import count_sources
from meg_nb.dipoles.summary import with_artefacts
from meg_nb.head.anatomy.cortex import hemispheres
from meg_nb.plots.brain.glass import glass_spec
from meg_nb.plots.brain.inflated import cortex_spec
from meg_nb.plots.brain.overlay import Head, overlay_of, title_of
from meg_nb.plots.brain.slicing import slices_spec
from meg_nb.plots.report.methods import methods_paragraph, span
from meg_nb.plots.report.references import cited_in
from meg_nb.plots.tables import difference_table, peak_table, source_table
from meg_nb.preparation.cleaning.clean import cleaned
from meg_nb.readout.peaks import peaks
from meg_nb.readout.significant import only_significant
from meg_nb.readout.time_courses import time_courses
from meg_nb.support.checks import collecting_warnings, listing
from meg_nb.support.docstrings import documented
from meg_nb.support.files import PathLike, replacing

TITLE = "MEG source analysis"
_STYLE = """body{font:15px/1.45 system-ui,sans-serif;max-width:800px;margin:2em auto;color:#222}
table{border-collapse:collapse;font-size:13px}
td,th{padding:2px 7px;border-bottom:1px solid #ddd;text-align:right}
.verdict{border-left:4px solid #d55e00;background:#fbeee4;padding:.3em .6em}
pre{background:#f4f4f4;padding:1em;white-space:pre-wrap}"""
_HEADINGS = {
    "power_change": "Change of power",
    "scan_over_time": "Activity over time",
    "contrast": "Contrast",
    "difference": "Difference",
    "scan": "Another map",
    "time_frequency": "Time and frequency",
    "power_spectrum": "Spectrum",
}
_OF_SOURCES = {"condition": "condition", "rank": "rank_limit", "clean": "clean"}
_SHARED = ("active", "baseline", "condition", "trials", "rank", "clean")


@documented(like=scan)
def report(
    ds: xr.Dataset,
    path: PathLike,
    *,
    title: str = TITLE,
    sources: xr.Dataset | None = None,
    maps: xr.Dataset | Sequence[xr.Dataset] = (),
    atlas: Any = None,
    **scan_options: Any,
) -> None:
    """Scan and count a recording, and write one HTML file that needs no network or Python.

    It holds the figures, the tables, any warnings, a paragraph for a paper's methods with its
    references, the settings, and the code for the map.

    Parameters
    ----------
    ds
        A recording. Without a lead field, the report has the data and the count.
    path
        The file to write.
    title
        Its heading.
    sources
        From `find_sources`, to mark and list. The map and the count then take their condition,
        windows, rank and cleaning, unless you give others.
    maps
        Further results of this recording to show and describe: from `power_change`,
        `scan_over_time`, `difference`, `contrast`, `scan`, `time_frequency` or `power_spectrum`.
    **scan_options
        The options of `scan`, listed below.
    """
    options = Options.from_keywords(_options_of(ds, sources) | scan_options)
    code = f"import meg_nb as mn\n\nresult = {options.call()}\n"
    write_report(ds, path, options, code, title, sources, maps, atlas)


def _options_of(ds: xr.Dataset, sources: xr.Dataset | None) -> dict[str, Any]:
    """Those of `scan` that choose the data which the sources were fitted to, unless usual."""
    if sources is None:
        return {}
    ds = schema.validate(ds)
    if not isinstance(sources, xr.Dataset) or sources.attrs.get("kind") != "sources":
        raise ValueError("sources must be the result of mn.find_sources or mn.fit_sources.")
    attrs, times = sources.attrs, schema.values(ds, "time")
    options = {name: attrs[key] for name, key in _OF_SOURCES.items() if key in attrs}
    usual = {"active": times[times >= -1e-9], "baseline": times[times < -1e-9]}
    for name in (name for name in usual if name in attrs):
        if not len(usual[name]) or not np.allclose(attrs[name], usual[name][[0, -1]]):
            options[name] = tuple(np.asarray(attrs[name], float).tolist())
    return options


def _data_of(result: xr.Dataset) -> str:
    condition = result.attrs.get("condition")
    trials = "all trials" if condition is None else f"the condition “{condition}”"
    return f"{trials}, {span(result.attrs['active'])}" if "active" in result.attrs else trials


def _table(table: pd.DataFrame) -> str:
    return str(table.to_html(index=False, border=0, na_rep="", float_format="{:.4g}".format))


def _sentence(text: str | None) -> str:
    return f'<p class="verdict">{escape(text)}</p>' if text else ""


def _of(result: xr.Dataset) -> str:
    return f"<p>Of {escape(_data_of(result))}.</p>"


def _figures(figures: Iterable[go.Figure]) -> str:
    return "\n".join(one.to_html(full_html=False, include_plotlyjs=False) for one in figures)


def _brains(result: xr.Dataset, sources: xr.Dataset | None, atlas: Any) -> str:
    overlay, found = overlay_of(result, sources, None, "activity", 0.5)
    head = Head(overlay.result, atlas)
    at = overlay.peak(head)
    specs = [slices_spec(head, [(title_of(overlay.result), overlay)], at, found)]
    specs.append(glass_spec(head, overlay, at, found))
    if hemispheres(result)[0]:
        specs.append(cortex_spec(head, overlay, at, found))
    return _figures(map(go.Figure, specs))


def _peaks(result: xr.Dataset, atlas: Any) -> str:
    table = peaks(result, n=8, atlas=atlas)
    return _table(peak_table(table, result)) + f"<p>{escape(table.attrs['regions'])}</p>"


def _compared(result: xr.Dataset, atlas: Any) -> str:
    """The maps of a difference or a contrast."""
    if "p_fwe" not in result:
        return "<p>This map is not tested.</p>" + _brains(result, None, atlas)
    shown = only_significant(result)
    if shown.attrs["painted"] == "nothing":
        return "<p>No place is significant, so there is no map.</p>"
    note = "<p>Only what is significant, and at least half of the largest value, is painted.</p>"
    return note + _brains(shown, None, atlas)


def _difference(result: xr.Dataset, atlas: Any) -> str:
    content = f"<p><b>{escape(result.attrs.get('answer', ''))}</b></p>"
    content += _table(difference_table(result, atlas))
    if result.sizes.get("source"):
        content += _figures([plots.time_courses(result, atlas=atlas)])
    return content + (_compared(result, atlas) if "voxel" in result.dims else "")


def _further(result: xr.Dataset, atlas: Any) -> tuple[str, str]:
    kind = result.attrs["kind"]
    heading = ": ".join(filter(None, (_HEADINGS[kind], unescape(title_of(result)))))
    if kind in ("time_frequency", "power_spectrum"):
        return heading, _figures([getattr(plots, kind)(result)])
    if kind == "difference":
        return heading, _difference(result, atlas)
    content = _sentence(result.attrs.get("note"))
    content += _compared(result, atlas) if kind == "contrast" else _brains(result, None, atlas)
    content += _peaks(result, atlas)
    if "time" in result["activity"].dims:
        content += _figures([plots.time_courses(result, atlas=atlas)])
    return heading, content


def _methods(ds: xr.Dataset, results: list[xr.Dataset], atlas: Any) -> str:
    text = methods_paragraph(ds, results, atlas)
    works = "".join(f"<li>{escape(work)}</li>" for work in cited_in(text))
    return f"<p>{escape(text)}</p>" + f"<ul>{works}</ul>" * bool(works)


def _sections(
    ds: xr.Dataset, options: Options, sources: xr.Dataset | None, maps: list[xr.Dataset], atlas: Any
) -> list[tuple[str, str]]:
    with collecting_warnings():  # the first table says it
        read, ds = ds, cleaned(ds, options.clean)
    table = findings(read.assign_attrs(cleaning=ds.attrs["cleaning"]))._repr_html_()
    shown = [
        plots.butterfly(ds, options.condition, active=options.active, baseline=options.baseline)
    ]
    if "sensor_position" in ds.variables:
        shown.append(plots.field_map(ds, condition=options.condition))
    placed = "leadfield" in ds or "sensor_position" in ds.variables
    picture = _figures([plots.alignment(ds)] if placed else [])
    sections = [("What was read", table + picture), ("Data", _figures(shown))]
    settings, results = vars(options), list(maps)
    if "leadfield" in ds:
        scanner = Scanner(ds, options.clean)
        result = scanner.scan(options)
        courses = time_courses(ds, result, peaks(result, n=3)["voxel"])
        marked, brains = sources, ""
        if sources is not None and _data_of(sources) != _data_of(result):
            text = f"The sources are of other data ({_data_of(sources)}), so they are not marked."
            marked, brains = None, _sentence(text)
        brains += _brains(result, marked, atlas)
        brains += _figures([plots.mosaic(result, sources=marked, atlas=atlas)])
        curves = _figures([plots.time_courses(courses, atlas=atlas), plots.scree(result)])
        sections += [
            ("Map", _of(result) + _sentence(verdict(scanner, options)) + brains),
            ("Peaks", _peaks(result, atlas) + curves),
            ("Covariance", _figures([plots.spectrum(result)])),
        ]
        settings = {k: v for k, v in result.attrs.items() if np.size(v) <= 3}
        results.insert(0, result)
    sections += [_further(one, atlas) for one in maps]
    results.append(count_sources(ds, **{name: getattr(options, name) for name in _SHARED}))
    sections.append(("Number of sources", _figures([plots.count_spectrum(results[-1])])))
    if sources is not None:
        summary, note = with_artefacts(sources), sources.attrs.get("note", "")
        content = _of(sources) + f"<p>{escape(summary)}</p>" * bool(summary)
        content += _sentence(note.replace(summary, "").strip())
        if sources.sizes["source"]:
            content += _table(source_table(sources, atlas))
            content += _figures([plots.sources(sources, atlas=atlas)])
        sections.append(("Sources", content))
        results.append(sources)
    rows = [(k, f"{v:.4g}" if isinstance(v, float) else str(v)) for k, v in settings.items()]
    return [
        *sections,
        ("Methods", _methods(ds, results, atlas)),
        ("Settings", _table(pd.DataFrame(rows, columns=["Setting", "Value"]))),
    ]


def _usual_title(ds: xr.Dataset) -> str:
    is_eeg = schema.sensor_types(ds) == "eeg"
    return TITLE.replace("MEG", "EEG" if is_eeg.all() else "MEG and EEG" if is_eeg.any() else "MEG")


def write_report(
    ds: xr.Dataset,
    path: PathLike,
    options: Options,
    code: str,
    title: str,
    sources: xr.Dataset | None,
    maps: xr.Dataset | Sequence[xr.Dataset] = (),
    atlas: Any = None,
    remarks: Sequence[str] = (),
) -> None:
    ds, maps = schema.validate(ds), [maps] if isinstance(maps, xr.Dataset) else list(maps)
    title = _usual_title(ds) if title == TITLE else title
    for one in maps:
        if not isinstance(one, xr.Dataset) or one.attrs.get("kind") not in _HEADINGS:
            raise ValueError(f"maps must be a list of results of {listing(_HEADINGS)}.")
    with replacing(path) as scratch:
        with collecting_warnings() as heard:
            sections = _sections(ds, options, sources, maps, atlas)
        if "leadfield" in ds:
            sections.append(("Code", f"<pre>{escape(code)}</pre>"))
        notes = ["These data are simulated."] * ("simulated" in ds.attrs)
        notes += [ds.attrs["credit"]] if "credit" in ds.attrs else []
        notes += dict.fromkeys([*remarks, *heard])
        body = "".join(f"<p>{escape(note)}</p>" for note in notes)
        body += "".join(f"<h2>{escape(name)}</h2>\n{content}\n" for name, content in sections)
        scratch.write_text(
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
            f"<style>{_STYLE}</style><script>{get_plotlyjs()}</script><h1>{escape(title)}</h1>"
            f"{body}<p>Made with meg_nb {__version__}.</p></html>",
            encoding="utf-8",
        )
