"""Recordings from MNE's Raw, Epochs and Evoked objects."""

from dataclasses import replace
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from meg_nb.head.geometry import transform
from meg_nb.head.sensors.coils import ACCURATE, Coils, Sensors, vendor_coils
from meg_nb.head.sensors.names import match_names
from meg_nb.io.metadata import trial_columns
from meg_nb.io.readers.mne_raw import RawData, raw_timeline, real
from meg_nb.io.recording import EegChannels, Projector, Recording
from meg_nb.io.references import References, reference_type
from meg_nb.support.checks import Array, counted, listing, warn
from meg_nb.support.memory import check_memory
from meg_nb.support.wording import worded

NO_POSITION = (
    "The recording has no head position, so its sensors cannot be placed around a "
    "brain. Counting sources works without one. "
    + worded(
        "For maps, load with forward=..., or set info['dev_head_t'] in MNE.",
        page="For maps, choose a Forward solution on the start screen.",
    )
)
_SYSTEMS = {
    "VV": "Neuromag/MEGIN",
    "NM": "Neuromag 122",
    "CTF": "CTF",
    "KIT": "KIT/Yokogawa",
    "MAGNES": "BTi/4D",
    "ARTEMIS123": "Artemis123",
    "BABY": "BabyMEG",
    "KRISS": "KRISS",
    "COMPUMEDICS": "Compumedics",
    "QUSPIN": "QuSpin OPM",
    "FIELDLINE": "FieldLine OPM",
    "KERNEL": "Kernel OPM",
    "POINT": "point magnetometers",
}


def from_mne(source: Any) -> Recording:
    info = source.info
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude="bads")
    picks = picks if len(picks) > 1 else picks[:0]
    data: Any
    volts: Any
    extra, kinds = _reference_channels(info, picks)
    conditions: list[str] = []
    n_averaged, timeline, metadata, left_out = 1, None, {}, ""
    if isinstance(source, mne.io.BaseRaw):
        data, timeline = RawData(source, picks), raw_timeline(source)
        volts = RawData(source, extra)
    elif isinstance(source, mne.Evoked):
        data, n_averaged = real(source.data[picks][:, :, None]), max(source.nave, 1)
        volts = real(source.data[extra][:, :, None])
        conditions = [source.comment] if source.comment else []
    else:
        source = source if source.preload else source.copy()  # reading drops bad epochs, in place
        data, conditions = _epochs(source, np.r_[picks, extra])
        data, volts = data[: len(picks)], data[len(picks) :].copy()
        metadata = {} if source.metadata is None else trial_columns(source.metadata)
        if dropped := sum(bool(why) and "IGNORED" not in why for why in source.drop_log):
            left_out = f"{counted(dropped, 'trial')} dropped in MNE."
    attrs: dict[str, Any] = {
        "highpass": float(info["highpass"]),
        "lowpass": float(info["lowpass"]),
        "compensation": int(source.compensation_grade or 0),
        **_sss_rank(info),
        "system": _system(info, picks),
        "units_read": "tesla and metres, as calibrated by MNE",
    }
    sensors, reason = _sensors(info, picks, attrs["compensation"])
    landmarks, head_shape = _digitised(info)
    recording = Recording(
        data,
        np.array(source.times, dtype=float),
        sensors,
        conditions,
        n_averaged,
        timeline,
        metadata=metadata,
        projectors=projectors(info["projs"]),
        landmarks=landmarks,
        head_shape=head_shape,
        ctf_to_head=info["ctf_head_t"]["trans"] if info["ctf_head_t"] else None,
        no_head_model=reason,
        info=info,
        attrs=attrs,
        eeg=_eeg(source),
        references=References(np.array(info.ch_names)[extra], kinds, volts) if len(extra) else None,
    ).noting("left_out", left_out)
    sensing = mne.pick_types(info, meg=True, ref_meg=False, exclude=[])
    if bad := [info.ch_names[at] for at in sensing if at not in picks]:
        recording = recording.noting("left_out", f"Sensors marked bad: {listing(bad)}.")
    if sensors.coils is not None:
        unset = np.allclose(info["dev_head_t"]["trans"], np.eye(4))
        how = (
            "the device's, taken for the head's" if unset else "the device's, with a head position"
        )
        recording = recording.noting("frame_read", how)
    if info.get("maxshield"):
        return recording.doubting(
            "This was recorded with active shielding and has not been through MaxFilter, so "
            "its fields are distorted. "
            + worded(
                "Run mne.preprocessing.maxwell_filter before", page="Run MaxFilter on it before"
            )
            + " you trust a map."
        )
    return recording


def _eeg(source: Any) -> EegChannels | None:
    """Their samples are read only if they are wanted."""
    info = source.info
    if not len(picks := mne.pick_types(info, eeg=True, exclude=[])):
        return None

    def read(rows: Array) -> Any:
        if isinstance(source, mne.io.BaseRaw):
            return RawData(source, picks[rows])
        if isinstance(source, mne.Evoked):
            return real(source.data[picks[rows]][:, :, None])
        return _epochs(source, picks[rows])[0]

    names = np.array(info.ch_names)[picks]
    positions = np.array([info["chs"][pick]["loc"][:3] for pick in picks], dtype=float)
    positions[~positions.any(axis=1)] = np.nan
    return EegChannels(names, positions, ~np.isin(names, info["bads"]), read)


def _reference_channels(info: Any, meg: Array) -> tuple[Array, Array]:
    """The good EOG and ECG channels, and which of the two each is."""
    kinds = np.array(list(map(reference_type, info.ch_names, info.get_channel_types())))
    good = (kinds != "") & ~np.isin(info.ch_names, info["bads"])
    good[meg] = False
    return np.flatnonzero(good), kinds[good]


def _system(info: Any, picks: Array) -> str:
    """By the names that the FIF standard gives to coil types, such as FIFFV_COIL_CTF_GRAD."""
    used = {int(info["chs"][pick]["coil_type"]) & 0xFFFF for pick in picks}
    makers = {
        name.split("_")[2]
        for name, code in FIFF.items()
        if name.startswith("FIFFV_COIL_") and code in used
    }
    return ", ".join(sorted({_SYSTEMS[maker] for maker in makers & _SYSTEMS.keys()})) or "unknown"


def _epochs(epochs: Any, picks: Array) -> tuple[Array, list[str]]:
    size = len(epochs.events) * len(picks) * len(epochs.times)
    check_memory(16 * size, "These epochs", "Crop, decimate or select them in MNE first.")
    read = picks if len(picks) else [0]  # MNE refuses to read nothing
    data = epochs.get_data(read, verbose="error") if len(epochs.events) else np.empty(0)
    if not len(data):
        raise ValueError("No epochs are left. Check their rejection limits and events.")
    names = {code: name for name, code in epochs.event_id.items()}
    return real(data[:, : len(picks)]).transpose(1, 2, 0), [
        names[code] for code in epochs.events[:, 2]
    ]


def projectors(projs: list[Any]) -> list[Projector]:
    return [
        dict(zip(proj["data"]["col_names"], row, strict=True))
        for proj in projs
        for row in np.asarray(proj["data"]["data"], dtype=float)
    ]


def _sss_rank(info: Any) -> dict[str, int]:
    for step in info["proc_history"]:
        if free := step.get("max_info", {}).get("sss_info", {}).get("nfree"):
            return {"rank": int(free)}
    return {}


def _sensors(info: Any, picks: Array, grade: int) -> tuple[Sensors, str]:
    """The sensors and, if they cannot be placed around the head, why."""
    names = np.array(info.ch_names)[picks]
    if not len(picks):
        return Sensors(names, names), Recording.no_head_model
    sensors = Sensors(names, np.array(info.get_channel_types(picks)))
    places = np.array([info["chs"][pick]["loc"] for pick in picks])
    unplaced = ~np.isfinite(places).all(axis=1) | ~places[:, 9:].any(axis=1)
    if unplaced.all():
        return sensors, Recording.no_head_model
    places[unplaced] = np.nan
    if info["dev_head_t"] is None:
        return replace(sensors, positions=places[:, :3]), NO_POSITION
    to_head = info["dev_head_t"]["trans"]
    sensors = replace(sensors, positions=transform(to_head, places[:, :3]))
    try:
        placed = _compensated_coils(info, picks[~unplaced], grade, to_head)
        return replace(sensors, coils=placed.mixed(np.eye(len(picks))[:, ~unplaced])), ""
    except LookupError as error:
        return sensors, f"{error} " + worded(
            "Load with forward=...", page="Choose a Forward solution on the start screen."
        )


def _compensated_coils(info: Any, picks: Array, grade: int, to_head: Array) -> Coils:
    channels = [info["chs"][pick] for pick in picks]
    if not grade:
        return vendor_coils(channels, to_head, ACCURATE)
    table = next((comp["data"] for comp in info["comps"] if comp["kind"] == grade), None)
    references = np.array([-1]) if table is None else match_names(table["col_names"], info.ch_names)
    if table is None or (references < 0).any():
        warn(
            f"The data have CTF compensation of grade {grade}, but its reference channels were "
            "dropped, so the lead field is uncompensated. Load the data with them."
        )
        return vendor_coils(channels, to_head, ACCURATE)
    rows = match_names([channel["ch_name"] for channel in channels], table["row_names"])
    weights = table["data"][rows] * (rows >= 0)[:, None]
    coils = vendor_coils(channels + [info["chs"][i] for i in references], to_head, ACCURATE)
    return coils.mixed(np.hstack([np.eye(len(channels)), -weights]))


def _digitised(info: Any) -> tuple[Array | None, Array]:
    """The three landmarks and the points on the scalp, in the head frame."""
    points = [
        point
        for point in info["dig"] or []
        if point["coord_frame"] == FIFF.FIFFV_COORD_HEAD and np.isfinite(point["r"]).all()
    ]
    marks = {p["ident"]: p["r"] for p in points if p["kind"] == FIFF.FIFFV_POINT_CARDINAL}
    order = (FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA)
    landmarks = np.array([marks[i] for i in order], float) if set(order) <= set(marks) else None
    if landmarks is not None and not landmarks.any():
        landmarks = None
    shape = [p["r"] for p in points if p["kind"] != FIFF.FIFFV_POINT_CARDINAL and p["r"].any()]
    return landmarks, np.array(shape if len(shape) >= 20 else [], float).reshape(-1, 3)
