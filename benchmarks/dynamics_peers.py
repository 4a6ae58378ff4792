"""MNE's LCMV and DICS for a change of power, each with one filter for both windows.

MNE makes and applies the filters. Its loops over epochs would take most of the benchmark's time,
so `quick=True` forms the same covariances and spectra with NumPy.
"""

import mne
import numpy as np
from scipy import signal

BAND = (15, 25)
_FILTER = {"reg": 0.05, "pick_ori": "max-power", "reduce_rank": True}


def _windows(epochs: mne.BaseEpochs) -> list[dict[str, float]]:
    """The active window, the baseline, and both."""
    last = epochs.times[epochs.times < 0][-1]
    return [{"tmin": 0}, {"tmax": last}, {}]


def _parts(epochs: mne.BaseEpochs, data: np.ndarray) -> list[np.ndarray]:
    return [data[:, :, epochs.times >= 0], data[:, :, epochs.times < 0], data]


def _covariances(epochs: mne.BaseEpochs, quick: bool) -> list[mne.Covariance]:
    # An FIR filter for this band would be longer than a trial.
    if not quick:
        epochs = epochs.copy().filter(*BAND, method="iir")
        return [mne.compute_covariance(epochs, **one) for one in _windows(epochs)]
    identity = np.eye(len(epochs.times))[None]
    info = mne.create_info(len(epochs.times), epochs.info["sfreq"], "mag")
    passed = mne.EpochsArray(identity, info).filter(*BAND, method="iir").get_data()[0]
    flats = (np.hstack(part) for part in _parts(epochs, epochs.get_data() @ passed))
    names, projs = epochs.ch_names, epochs.info["projs"]
    return [mne.Covariance(x @ x.T / (len(x.T) - 1), names, [], projs, len(x.T)) for x in flats]


def _spectra(epochs: mne.BaseEpochs, quick: bool) -> list[mne.time_frequency.CrossSpectralDensity]:
    if not quick:
        spectrum = mne.time_frequency.csd_fourier
        return [spectrum(epochs, *BAND, **one).mean() for one in _windows(epochs)]
    found = []
    for part in _parts(epochs, epochs.get_data()):
        length = part.shape[2]
        frequencies = np.fft.rfftfreq(length, 1 / epochs.info["sfreq"])
        inside = (frequencies >= BAND[0]) & (frequencies <= BAND[1])
        tapered = signal.detrend(part, type="constant") * np.hanning(length)
        flat = np.hstack(np.fft.rfft(tapered)[:, :, inside])
        matrix = flat @ flat.conj().T / (len(flat.T) * length)
        vector, projs = matrix[np.triu_indices(len(matrix))], epochs.info["projs"]
        found.append(
            mne.time_frequency.CrossSpectralDensity(
                vector, epochs.ch_names, [np.mean(BAND)], length, projs=projs
            )
        )
    return found


def lcmv(epochs: mne.BaseEpochs, forward: mne.Forward, quick: bool = False) -> np.ndarray:
    """Band-passed epochs. MNE's examples use one sensor type; two need a whitener."""
    active, baseline, common = _covariances(epochs, quick)
    scales = mne.make_ad_hoc_cov(epochs.info)
    filters = mne.beamformer.make_lcmv(epochs.info, forward, common, noise_cov=scales, **_FILTER)
    after, before = (mne.beamformer.apply_lcmv_cov(cov, filters) for cov in (active, baseline))
    return 10 * np.log10(after.data / before.data)[:, 0]


def dics(epochs: mne.BaseEpochs, forward: mne.Forward, quick: bool = False) -> np.ndarray:
    """Gradiometers, as in the example, whose wavelets would not fit a trial."""
    epochs = epochs.copy().pick("grad") if "grad" in epochs else epochs
    active, baseline, common = _spectra(epochs, quick)
    filters = mne.beamformer.make_dics(epochs.info, forward, common, real_filter=True, **_FILTER)
    after, before = (mne.beamformer.apply_dics_csd(csd, filters)[0] for csd in (active, baseline))
    return 10 * np.log10(after.data / before.data)[:, 0]
