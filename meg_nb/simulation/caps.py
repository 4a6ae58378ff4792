"""EEG caps, how one sits on a head, and what a lab would know about that."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.head.anatomy import template
from meg_nb.head.geometry import transform
from meg_nb.head.sensors import arrays
from meg_nb.io.loading import load
from meg_nb.simulation.layers import Layers
from meg_nb.support.checks import Array, MegWarning, listing

_32 = """Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4
P8 PO3 PO4 O1 Oz O2"""
_28_MORE = """AF7 AF8 F5 F1 F2 F6 FT9 FT7 FC3 FC4 FT8 FT10 C5 C1 C2 C6 TP7 CP3 CP4 TP8 P9 P5 P1 P2
P6 P10 PO7 PO8"""
_68_MORE = """Fpz AFz FCz CPz POz Iz F9 F10 TP9 TP10 PO9 PO10 I1 I2 AFp1 AFp2 AFF5h AFF1h AFF2h
AFF6h FFT9h FFT7h FFC5h FFC3h FFC1h FFC2h FFC4h FFC6h FFT8h FFT10h FTT9h FTT7h FCC5h FCC3h FCC1h
FCC2h FCC4h FCC6h FTT8h FTT10h TTP7h CCP5h CCP3h CCP1h CCP2h CCP4h CCP6h TTP8h TPP9h TPP7h CPP5h
CPP3h CPP1h CPP2h CPP4h CPP6h TPP8h TPP10h PPO9h PPO5h PPO1h PPO2h PPO6h PPO10h POO9h POO1 POO2
POO10h"""
CAPS = {
    "eeg32": _32.split(),
    "eeg60": f"{_32} {_28_MORE}".split(),
    "eeg128": f"{_32} {_28_MORE} {_68_MORE}".split(),
}
_REFERENCE = "M1"
_TURN_DEGREES, _SLIP, _STYLUS_ERROR = 2.0, 0.003, 0.002


def split_array(name: str) -> tuple[str | None, str | None]:
    """The MEG array and the cap of a name such as "neuromag306+eeg60"; either may be missing."""
    *first, last = (part.strip() for part in str(name).split("+"))
    if "eeg" not in str(name).lower():
        return name, None
    if last not in CAPS or len(first) > 1 or "eeg" in "".join(first):
        raise ValueError(
            f"Unknown array {name!r}. The EEG caps are {listing(CAPS)}; with MEG, write "
            "'neuromag306+eeg60'."
        )
    return next(iter(first), None), last


@cache
def usual_places() -> dict[str, Array]:
    """Of the 10-05 system, near the template's scalp, in its head frame."""
    import mne

    known = mne.channels.get_builtin_montages()
    kind = "colin27_1005" if "colin27_1005" in known else "standard_1005"  # before MNE 1.13
    places = mne.channels.make_standard_montage(kind).get_positions()["ch_pos"]
    names = [_REFERENCE, *CAPS["eeg128"]]
    to_head = np.linalg.inv(template.default_head_to_mni()) @ template.FSAVERAGE_TO_MNI
    in_head = transform(to_head, np.array([places[name] for name in names]))
    return dict(zip(names, in_head, strict=True))


@dataclass(frozen=True, eq=False)
class Cap:
    """Each electrode sits as it would in the other caps on the same head."""

    names: list[str]
    head: Layers
    places: Array  # of the reference on the left mastoid, and of the largest cap's electrodes
    digitised: Array  # of this cap's

    @classmethod
    def worn(cls, name: str, size: Array, skull: float | None, rng: np.random.Generator) -> "Cap":
        """On a head of its own, a little askew, and with no electrode quite where it should be."""
        from scipy.spatial.transform import Rotation

        head, centre = Layers.drawn(size, skull, rng), arrays.template_origin()
        turn = Rotation.from_euler("xyz", rng.normal(0, _TURN_DEGREES, 3), degrees=True)
        places = turn.apply(np.array([*usual_places().values()]) - centre) + centre
        places = head.on_scalp(size * places + rng.normal(0, _SLIP, places.shape))
        digitised = places + rng.normal(0, _STYLUS_ERROR, places.shape)
        return cls(CAPS[name], head, places, digitised[1 : len(CAPS[name]) + 1])

    def voltages(self) -> Callable[[Array, Array], Array]:
        """From dipoles' places and moments to (dipole, electrode), against the reference."""
        potentials = self.head.potentials(self.places)

        def voltages(places: Array, moments: Array) -> Array:
            everywhere = potentials(places, moments)
            return np.asarray(everywhere[:, 1 : len(self.names) + 1] - everywhere[:, :1])

        return voltages


def average_reference(types: Array) -> Array:
    """The matrix that takes the electrodes' mean from each of them, and leaves the MEG."""
    electrodes = types == "eeg"
    return np.asarray(
        np.eye(len(types)) - np.outer(electrodes, electrodes) / max(electrodes.sum(), 1)
    )


def on_average_reference(ds: xr.Dataset) -> xr.Dataset:
    """As `load` leaves the data."""
    if not (electrodes := schema.sensor_types(ds) == "eeg").any():
        return ds
    data = schema.values(ds, "data").copy()
    data[electrodes] -= data[electrodes].mean(axis=0)
    return ds.assign(data=ds["data"].copy(data=data))


def as_loaded(
    names: list[str], helmet: Any, spacing: float, digitised: dict[str, Any] | None = None
) -> xr.Dataset:
    """The sensors and head that `load` makes of these electrodes, in a dataset with no data.

    `helmet` is an Info of MEG sensors, or None. `digitised` is for MNE's `make_dig_montage`;
    without it, the electrodes are known only by name.
    """
    import mne

    blank = mne.io.RawArray(
        np.zeros((len(names), 4)), mne.create_info(names, 1000.0, "eeg"), verbose="error"
    )
    if helmet is not None:
        meg = mne.io.RawArray(np.zeros((helmet["nchan"], 4)), helmet, verbose="error")
        blank = meg.add_channels([blank], force_update_info=True)
    if digitised is not None:
        blank.set_montage(mne.channels.make_dig_montage(**digitised, coord_frame="head"))
    sizes = np.where(np.array(blank.get_channel_types()) == "eeg", 1e-5, 1e-12)[:, None]
    noise = sizes * np.random.default_rng(0).normal(size=(len(sizes), 16))  # or they are flat
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MegWarning)
        ds = load(
            mne.EvokedArray(noise, blank.info, verbose="error"),
            sensors="eeg" if helmet is None else "both",
            spacing=spacing,
            progress=False,
        )
    ds = ds.drop_dims(["time", "trial"])
    of_the_file = (*schema.NOTE_ATTRS, "highpass", "lowpass")
    ds.attrs = {name: value for name, value in ds.attrs.items() if name not in of_the_file}
    return ds
