"""The table that `check` shows."""

from dataclasses import replace
from html import escape

import numpy as np
import pandas as pd
import xarray as xr

from meg_nb import schema
from meg_nb.checking.fields import field_doubts
from meg_nb.checking.sensor_types import type_agreement
from meg_nb.covariance.selection import select
from meg_nb.head.agreement import Geometry, helmet_gaps, placement_doubts
from meg_nb.preparation.cleaning.clean import find_artefacts
from meg_nb.sensor_types import SENSOR_TYPES, few_electrodes
from meg_nb.support.checks import Array, counted, tally, warn
from meg_nb.support.wording import seconds

_EEG_MODELS = {
    "template": "the template's scalp, skull and brain",
    "bem": "three-layer BEM",
    "sphere": "layered sphere",
    "forward": "given forward solution",
}


class Findings(pd.DataFrame):  # type: ignore[misc]
    """A table that shows its sentences whole, where pandas would cut them short."""

    def __repr__(self) -> str:
        width = max(map(len, self.index), default=0)
        return "\n".join(f"{topic:{width}}  {text}" for topic, text in self["found"].items())

    def _repr_html_(self) -> str:
        cell = 'style="text-align:left;vertical-align:top;white-space:{}"'.format
        rows = (
            f"<tr><th {cell('nowrap')}>{'⚠ ' * topic.startswith('Warning')}{escape(topic)}</th>"
            f"<td {cell('normal')}>{escape(text)}</td></tr>"
            for topic, text in self["found"].items()
        )
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'


def check(ds: xr.Dataset) -> pd.DataFrame:
    """Show what was read and assumed, and warn of what is physically implausible.

    It looks for sensors inside the head, a brain outside the helmet, anatomy that does not fit
    the head shape, values that cannot be tesla, and one sensor type that disagrees with the other
    about the same field. The row "Cleaning" says what the analyses leave out, and why.
    `plots.alignment` draws the geometry.

    Parameters
    ----------
    ds
        A recording.

    Returns
    -------
    pandas.DataFrame
        Text in the column `found`, by topic. Each doubt is a row "Warning 1" and so on, and is
        also issued as a `MegWarning`.

    Examples
    --------
    >>> import meg_nb as mn
    >>> mn.check(mn.simulate(array="ctf151", spacing=0.03)).found["Sensors"]
    '151 mag'
    """
    table = findings(ds)
    for doubt in table["found"][table.index.str.startswith("Warning")]:
        warn(doubt)
    return table


def findings(ds: xr.Dataset, cleaning: bool = True) -> Findings:
    ds = schema.validate(ds)
    selection, parts = select(ds, np.arange(ds.sizes["trial"])), Geometry.of(ds)
    if len(parts.sensors):  # electrodes belong on the scalp, and loading has checked that
        parts = replace(parts, sensors=parts.sensors[schema.sensor_types(ds) != "eeg"])
    sizes, size_doubts = _sizes(selection.variances, selection.types, "simulated" in ds.attrs)
    covariance = selection.single_trials.covariance
    agreement, type_doubts = type_agreement(ds, selection.sensors, selection.types, covariance)
    kinds, counts = np.unique(schema.sensor_types(ds), return_counts=True)
    rows = {
        "Read from": _noted(ds, "file_format") or "a simulation" * ("simulated" in ds.attrs),
        "System": _noted(ds, "system"),
        "Sensors": ", ".join(f"{count} {kind}" for kind, count in zip(kinds, counts, strict=True)),
        "Electrodes": _electrodes(ds),
        "EOG and ECG": _references(ds),
        "Units read": _noted(ds, "units_read"),
        "Typical size": sizes,
        "Sensor types": agreement,
        "Frame read": _noted(ds, "frame_read"),
        "Head position": _head_position(ds, parts),
        "Head model": _head_model(ds),
        "Anatomy": _anatomy(ds),
        "Time": _time(ds),
        "Trials": _trials(ds),
        "Rank": f"{selection.rank} of {len(selection.names)}",
        "Noise covariance": "given" if "noise_cov" in ds else "none given",
        "Left out": _noted(ds, "left_out", " ")
        or "nothing on reading" * ("file_format" in ds.attrs),
        "Cleaning": _cleaning(ds) if cleaning else "",
        "Assumed": _noted(ds, "assumed", " "),
    }
    doubts = [*str(ds.attrs.get("doubts", "")).splitlines(), *size_doubts, *type_doubts]
    doubts += placement_doubts(parts) if "leadfield" in ds else []
    doubts += [ds.attrs["no_head_model"]] if "no_head_model" in ds.attrs else []
    doubts += [*selection.notes, *field_doubts(ds, selection)]
    doubts += few_electrodes(selection.types) if "leadfield" in ds else []
    rows |= {f"Warning {number}": text for number, text in enumerate(dict.fromkeys(doubts), 1)}
    return Findings({"found": {topic: text for topic, text in rows.items() if text}})


def _noted(ds: xr.Dataset, topic: str, between: str = "; ") -> str:
    return between.join(str(ds.attrs.get(topic, "")).splitlines())


def _cleaning(ds: xr.Dataset) -> str:
    """What the analyses will leave out, or what has been."""
    return _noted(ds, "cleaning", " ") or " ".join(find_artefacts(ds, progress=True).lines(ds))


def _electrodes(ds: xr.Dataset) -> str:
    if not (found := _noted(ds, "electrodes_read")) or "eeg" not in schema.sensor_types(ds):
        return ""
    return f"{found}; brought to the average reference"


def _references(ds: xr.Dataset) -> str:
    if "reference" not in schema.signals(ds):
        return "none" * ("file_format" in ds.attrs)
    names, kinds = schema.values(ds, "reference_channel"), schema.values(ds, "reference_type")
    return "; ".join(
        f"{str(kind).upper()}: {', '.join(map(str, names[kinds == kind]))}"
        for kind in dict.fromkeys(kinds)
    )


def _sizes(variances: Array, types: Array, simulated: bool) -> tuple[str, list[str]]:
    sizes, doubts = [], []
    for kind, shown in SENSOR_TYPES.items():
        if kind in types:
            size = float(np.sqrt(np.median(variances[types == kind])))
            plausible = shown.plausible[0] < size < shown.plausible[1]
            sizes.append(
                f"{kind} {shown.scale * size:,.{int(kind == 'eeg')}f} {shown.unit}"
                if plausible
                else f"{kind} {size:.2g}"
            )
            if not plausible and not simulated:
                doubts.append(
                    f"The {kind} sensors vary by {size:.2g}, which cannot be "
                    f"{'EEG' if kind == 'eeg' else 'MEG'} in SI units. Moments are in A m only if "
                    f"data and lead field are in {'volts' if kind == 'eeg' else 'tesla'} and "
                    "metres."
                )
    return ", ".join(sizes), doubts


def _head_position(ds: xr.Dataset, parts: Geometry) -> str:
    if set(schema.sensor_types(ds)) == {"eeg"}:
        return ""
    if "leadfield" not in ds:
        return "unknown"
    if not len(parts.sensors) or not len(parts.skull):
        return ""
    least, median = helmet_gaps(parts)
    return (
        f"sensors are {1000 * median:.0f} mm from the brain, and the nearest {1000 * least:.0f} mm"
    )


def _head_model(ds: xr.Dataset) -> str:
    if "leadfield" not in ds:
        return "none"
    model = {"bem": "BEM", "forward": "given forward solution", "arrays": "given lead field"}
    kind, types = str(ds.attrs.get("head_model", "arrays")), set(schema.sensor_types(ds))
    of_eeg = _EEG_MODELS.get(ds.attrs.get("eeg_model", "")) if "eeg" in types else None
    if of_eeg and types == {"eeg"}:
        kind, of_eeg = of_eeg, None
    text = f"{model.get(kind, kind)}, {counted(ds.sizes['voxel'], 'voxel')}"
    text += f" {1000 * ds.attrs['spacing']:.3g} mm apart" if "spacing" in ds.attrs else ""
    if "sphere_fit" in ds.attrs and types != {"eeg"}:
        centre = ", ".join(str(round(1000 * value)) for value in ds.attrs["sphere_origin"])
        text += f"; centre ({centre}) mm, {ds.attrs['sphere_fit']}"
    return f"{text}; for EEG, {of_eeg}" if of_eeg else text


def _anatomy(ds: xr.Dataset) -> str:
    origin = ds.attrs.get("mri_origin", "assumed to be at its centre")
    parts = [f"own MRI, origin {origin}"] if "anatomy" in ds.variables else []
    parts += [f"MNI coordinates: {ds.attrs['mni_method']}"] if "mni_method" in ds.attrs else []
    return "; ".join(parts)


def _time(ds: xr.Dataset) -> str:
    times = schema.values(ds, "time")
    text = f"{seconds(times[0], times[-1])} at {schema.sampling_rate(times):.6g} Hz"
    edges = [
        f"{name} {ds.attrs[name]:.4g} Hz" for name in ("highpass", "lowpass") if ds.attrs.get(name)
    ]
    return ", ".join([text, *edges])


def _trials(ds: xr.Dataset) -> str:
    text = str(ds.sizes["trial"])
    if "condition" in ds.variables:
        text += f": {tally(np.broadcast_to(schema.values(ds, 'condition'), ds.sizes['trial']))}"
    if "n_averaged" in ds.variables and (counts := schema.values(ds, "n_averaged")).max() > 1:
        text += f"; averages of {' to '.join(map(str, sorted({counts.min(), counts.max()})))}"
    return text
