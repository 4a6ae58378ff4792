"""Named experiments. The papers give places in CTF centimetres and moments in their own unit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from meg_nb.head.geometry import CTF_TO_HEAD
from meg_nb.simulation.noise import Noise
from meg_nb.simulation.sources import Source, ar1
from meg_nb.support.checks import Array

Triple = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class Experiment:
    """See `simulate` for the parts."""

    description: str = ""
    sources: Sequence[Source] = ()
    array: str | xr.Dataset = "neuromag306"
    head: str = "template"
    spacing: float = 0.01
    snr: float | None = 1.0
    correlation: float | Array | None = None
    noise: str | Noise = "white"
    trials: int | Mapping[str, int] = 1
    sessions: int = 1
    rate: float = 500.0
    baseline: float = 1.0
    duration: float = 1.0
    average: bool = False
    noise_cov: bool = False


def _paper_source(place: Triple, moment: Triple, waveform: partial[Array]) -> Source:
    size = float(np.linalg.norm(moment))
    return Source(CTF_TO_HEAD @ place / 100, CTF_TO_HEAD @ moment, 1e-9 * size, waveform)


def _cosine(times: Array, rng: np.random.Generator, *, locked: bool = True) -> Array:
    return np.cos(20 * np.pi * times + (0 if locked else rng.uniform(0, 2 * np.pi)))


def _gabor(
    centre: float, frequency: float, width: float, times: Array, rng: np.random.Generator
) -> Array:
    envelope = np.exp(-(((times - centre) / width) ** 2))
    return np.asarray(envelope * np.sin(2 * np.pi * frequency * (times - 0.139)))


def _damped(onset: float, frequency: float, times: Array, rng: np.random.Generator) -> Array:
    """Zhang and Su's damped cosine plus AR(1) noise.

    The print has exp(-(t - onset - π)²), under which the noise would drown the cosine. Without
    that π, the two sources of setting 1(2) correlate as the paper reports (0.912).
    """
    since = times - onset
    wave = np.exp(-(since**2)) * (1 - since**2) * np.cos(2 * np.pi * frequency * since - np.pi)
    jitter = 0.1 / np.sqrt(1 - 0.2**2) * ar1(rng.standard_normal(len(times)), 0.2)
    return np.asarray(wave * ((since >= 0) & (since <= 1)) + jitter)


def _oscillators(first: Triple, second: Triple, locked: bool = True) -> list[Source]:
    wave = partial(_cosine, locked=locked)
    return [_paper_source(first, (10, 1, 1), wave), _paper_source(second, (8, 0, 0), wave)]


def _damped_pair(
    places: Sequence[Triple], moments: Sequence[Triple], onsets: Sequence[float], second: float
) -> list[Source]:
    waves = [partial(_damped, onsets[0], 1), partial(_damped, onsets[1], second)]
    return [_paper_source(*parts) for parts in zip(places, moments, waves, strict=True)]


_BARE = Experiment(array="radial91", head="sphere", snr=0.04)
_REAL = Experiment(array="neuromag102")
_WIDE = Experiment(array="radial184", baseline=2.0, duration=2.0)
_EVOKED = [
    _paper_source((3, -1, 4), (5, 0, 0), partial(_gabor, 0.239, 4.75, 0.067)),
    _paper_source((-5, 2, 6), (20, 0, 0), partial(_gabor, 0.199, 6.25, 0.067)),
    _paper_source((5, 5, 6), (2.5, 0.25, 0.25), partial(_gabor, 0.1, 1.25, 0.067)),
]
_FRONTAL = partial(_damped_pair, [(5, -5, 6), (5, 5, 6)], [(2, 1, 1), (1.6, 0, 0)])
_MIDLINE = partial(_damped_pair, [(5, -2, 8), (-5, -2, 8)], [(10, 1, 1), (8, 0, 0)])
_LEFT_EAR, _RIGHT_EAR = (-0.056, 0.007, 0.056), (0.056, 0.014, 0.056)

SCENARIOS = {
    "demo": Experiment(
        "Two auditory sources, and a visual one in the second condition",
        [
            Source(_LEFT_EAR, (0, 0.6, 0.8), waveform="gabor", latency=0.12, frequency=9),
            Source(_RIGHT_EAR, (0, 0.6, 0.8), waveform="damped", width=0.2, frequency=17),
            Source((0.014, -0.056, 0.063), frequency=24, amplitude=25e-9, gains={"sound": 0}),
        ],
        spacing=0.007,
        snr=0.3,
        trials={"sound": 12, "sound and light": 12},
        rate=400,
        baseline=0.2,
        duration=0.5,
    ),
    "auditory": Experiment(
        "Two auditory sources with one time course, which mask each other",
        [
            Source(place, (0, 0.6, 0.8), waveform="gabor", frequency=8)
            for place in (_LEFT_EAR, _RIGHT_EAR)
        ],
        spacing=0.007,
        correlation=1.0,
        baseline=0.8,
        duration=0.4,
    ),
    "faces": Experiment(
        "A simulated face experiment, shaped like the papers'; up to six sessions",
        [
            Source((0.0, -0.06, 0.05), (1, 0, 0), 15e-9, "gabor", 12, latency=0.1, width=0.05),
            Source(
                (0.04, -0.03, 0.03),
                amplitude=20e-9,
                waveform="gabor",
                frequency=7,
                latency=0.17,
                width=0.06,
                gains={"scrambled": 0.3},
            ),
            Source((-0.04, -0.04, 0.05), None, 6e-9, phase_locked=False, gains={"scrambled": 0.5}),
        ],
        array="neuromag102",
        snr=0.1,
        noise=Noise(brain=0.5),
        trials={"face": 96, "scrambled": 50},
        rate=1100,
        baseline=0.2,
        duration=0.5 + 1 / 1100,
    ),
    "zhang_liu_1": replace(
        _BARE,
        description="Two identical oscillations",
        sources=_oscillators((3, -1, 4), (-5, 2, 6)),
    ),
    "zhang_liu_2": replace(
        _BARE, description="The same, at the back", sources=_oscillators((-5, 5, 6), (-6, -2, 5))
    ),
    "zhang_liu_3": replace(_REAL, description="Two unequal bursts", sources=_EVOKED[:2], snr=4.0),
    "zhang_liu_4": replace(
        _REAL,
        description="Two unequal, slowly damped oscillations",
        sources=[
            _paper_source((-5, 5, 6), (2, 0, 0), partial(_gabor, 0.439, 6, 2)),
            _paper_source((-6, -2, 5), (18, 0, 0), partial(_gabor, 0.399, 9, 2)),
        ],
        snr=1 / 0.7**2,
    ),
    "zhang_liu_5": replace(_REAL, description="Three bursts", sources=_EVOKED, snr=4.0),
    "zhang_su_1": replace(
        _WIDE,
        description="Two uncorrelated damped cosines in heavy noise: setting 1(1)",
        sources=_FRONTAL((1 / 8, 1 / 4), 3),
        snr=1 / 400,
    ),
    "zhang_su_1b": replace(
        _WIDE,
        description="The same, correlated 0.91: setting 1(2)",
        sources=_FRONTAL((1 / 8, 1 / 8), 1),
        snr=1 / 400,
    ),
    "zhang_su_2": replace(
        _BARE,
        description="Phase-locked oscillations; the text gives no places, so those of setting 3",
        sources=_oscillators((-5, 5, 5), (-4, -4, 8)),
    ),
    "zhang_su_3": replace(
        _BARE,
        description="Oscillations whose shared phase is random in each of 40 trials",
        sources=_oscillators((-5, 5, 5), (-4, -4, 8), locked=False),
        correlation=1.0,
        trials=40,
        snr=0.01,
    ),
    "zhang_su_4": replace(
        _WIDE,
        description="Setting 1 with a third source, which the text leaves to us",
        sources=[
            *_FRONTAL((1 / 8, 1 / 4), 3),
            _paper_source((-5, -2, 8), (0, 2, 0), partial(_damped, 0, 5)),
        ],
        snr=1 / 400,
        rate=1000,
        baseline=1.0,
        duration=1.0,
    ),
    "zhang_1": replace(
        _WIDE, description="Negatively correlated pair", sources=_MIDLINE((1 / 10, 1 / 2), 1)
    ),
    "zhang_2": replace(_WIDE, description="Uncorrelated pair", sources=_MIDLINE((1 / 8, 1 / 4), 3)),
    "zhang_3": replace(_WIDE, description="Correlated pair", sources=_MIDLINE((1 / 8, 1 / 8), 1)),
    "yao_dipoles": Experiment(
        "Four audible dipoles at the paper's frequencies; the average of five trials",
        [
            Source((0.06, 0.0, 0.055), (0, 1, 0), frequency=10, phase=-np.pi / 2),
            Source((0.0, 0.055, 0.05), (0, 1, -1), frequency=15),
            Source((-0.06, 0.0, 0.04), (0, 1, 0), frequency=20, phase=-3 * np.pi / 4),
            Source((0.0, -0.06, 0.035), (0, 1, 2), frequency=30, phase=-np.pi / 4),
        ],
        array="radial128",
        head="sphere",
        noise=Noise(follows_signal=True),
        trials=5,
        rate=1000,
        baseline=0.0,
        average=True,
    ),
}
