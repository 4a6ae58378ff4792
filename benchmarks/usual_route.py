"""Cleaning as MNE-Python's tutorials do it, with nobody to look at the data."""

import mne
import numpy as np
import xarray as xr

from benchmarks.peers import as_epochs

REJECT = {"mag": 4e-12, "grad": 4e-10}  # peak to peak
COMPONENTS, CORRELATION, OUTLIER_FACTOR = 20, 0.5, 1.5


def cleaned(ds: xr.Dataset, array: str) -> mne.BaseEpochs:
    epochs = as_epochs(ds, array)
    epochs.info["bads"] = _bad_sensors(epochs)
    if "reference" in ds:
        _remove_components(epochs, ds)
    return _good_trials(epochs)


def _bad_sensors(epochs: mne.BaseEpochs) -> list[str]:
    raw, bads = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info), []
    for kind in raw.get_channel_types(unique=True):
        alike = raw.copy().pick(kind)
        sizes = alike.get_data().std(axis=1)
        bads += np.array(alike.ch_names)[sizes < 0.05 * np.median(sizes)].tolist()
        bads += mne.preprocessing.find_bad_channels_lof(alike, picks=kind, threshold=OUTLIER_FACTOR)
    return sorted(set(bads))


def _good_trials(epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    """Where the fixed thresholds would take most trials, anyone would raise them."""
    limits = {}
    for kind in epochs.get_channel_types(unique=True):
        usual = np.median(np.ptp(epochs.get_data(kind), axis=2).max(axis=1))
        limits[kind] = max(REJECT[kind], 1.5 * usual)
    return epochs.copy().drop_bad(reject=limits)


def _remove_components(epochs: mne.BaseEpochs, ds: xr.Dataset) -> None:
    """ICA is fitted without the few wildest trials, but with the blinks that it is to learn."""
    names, types = (ds[name].values.tolist() for name in ("reference_channel", "reference_type"))
    volts = ds["reference"].transpose("trial", "reference_channel", "time").values
    info = mne.create_info(names, epochs.info["sfreq"], types)
    electrodes = mne.EpochsArray(volts, info, tmin=epochs.tmin)
    both = epochs.copy().add_channels([electrodes], force_update_info=True)
    limits = {kind: 3 * REJECT[kind] for kind in epochs.get_channel_types(unique=True)}
    both.drop_bad(reject=limits)
    ica = mne.preprocessing.ICA(COMPONENTS, max_iter=200, random_state=0).fit(both)
    # By z-score, MNE's default, a brain component goes whenever there is no artefact to find.
    by_size = {"measure": "correlation", "threshold": CORRELATION}
    eyes = ica.find_bads_eog(both, **by_size)[0]
    heart = ica.find_bads_ecg(both, method="correlation", **by_size)[0]
    if eyes or heart:
        ica.apply(epochs, exclude=[*eyes, *heart]).apply_baseline(epochs.baseline)
