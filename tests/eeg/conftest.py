import mne
import numpy as np
import pytest

from meg_nb.head.anatomy import layers
from meg_nb.head.sensors.montages import standard_montage
from tests.conftest import data_folder

NAMES = """Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4
P8 PO3 PO4 O1 Oz O2 M1 M2""".split()  # noqa: SIM905
PLACES = standard_montage().places_of(np.array(NAMES))
SOURCE = np.array([-0.04, 0.0, 0.08])


@pytest.fixture(autouse=True, scope="module")
def coarse_template():
    """Its BEM then takes a third of a second."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layers, "_VERTICES", 140)
        yield


@pytest.fixture(scope="session")
def recorded(files):
    return data_folder("eeg")


def with_places(info):
    places = dict(zip(NAMES, PLACES, strict=True))
    return info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))


def potentials(info, bem, places):
    """MNE's, as (place, orientation, electrode)."""
    normals = np.tile([0.0, 0, 1], (len(places), 1))
    space = mne.setup_volume_source_space(pos={"rr": places, "nn": normals})
    forward = mne.make_forward_solution(info, None, space, bem)
    assert forward["nsource"] == len(places)
    return forward["sol"]["data"].T.reshape(len(places), 3, -1)


@pytest.fixture(scope="session")
def epochs():
    """One source under ongoing activity, from MNE's sphere, against no electrode."""
    rng, info = np.random.default_rng(0), with_places(mne.create_info(NAMES, 100.0, "eeg"))
    sphere = mne.make_sphere_model("auto", "auto", info)
    ongoing = sphere["r0"] + rng.uniform(-0.04, 0.04, (60, 3))
    fields = potentials(info, sphere, np.vstack([SOURCE, ongoing]))
    times = np.arange(-20, 40) / 100
    data = fields[1:].reshape(180, -1).T @ rng.normal(0, 4e-9, (40, 180, 60))
    data += rng.normal(0, 3e-7, data.shape)
    data += np.outer([-0.6, 0, 0.8] @ fields[0], 5e-8 * np.exp(-(((times - 0.12) / 0.04) ** 2)))
    events = np.column_stack([np.arange(40) * 100, np.zeros(40, int), 1 + np.arange(40) % 2])
    return mne.EpochsArray(data, info, events, -0.2, {"a": 1, "b": 2})


def named(names, epochs):
    """The first electrodes' data under other names, and without places."""
    data = np.hstack(epochs.get_data()[:10, : len(names)])
    return mne.io.RawArray(data, mne.create_info(list(names), 100.0, "eeg"))
