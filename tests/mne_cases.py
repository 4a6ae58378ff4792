"""MNE objects with known sources, made by MNE's own forward model."""

from functools import cache

import mne
import numpy as np

LEFT = np.array([-0.056, 0.0, 0.056])
ORIGIN = (0.0, 0.0, 0.04)


def neuromag(kind=None, rate=250.0):
    canonical = mne.channels.read_meg_canonical_info("neuromag")
    canonical = mne.pick_info(canonical, mne.pick_types(canonical, meg=kind or True))
    info = mne.create_info(canonical.ch_names, rate, canonical.get_channel_types())
    for channel, model in zip(info["chs"], canonical["chs"], strict=True):
        channel.update(loc=model["loc"].copy(), coil_type=model["coil_type"])
    shift = np.eye(4)
    shift[2, 3] = 0.052
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", shift)
    return info


def forward_at(info, places, origin=ORIGIN, head_to_mri=None):
    trans = None if head_to_mri is None else mne.transforms.Transform("head", "mri", head_to_mri)
    places = np.atleast_2d(places)
    places = places if trans is None else mne.transforms.apply_trans(trans, places)
    space = mne.setup_volume_source_space(
        pos={"rr": places, "nn": np.tile([0.0, 1, 0], (len(places), 1))}
    )
    sphere = mne.make_sphere_model(tuple(origin), head_radius=None)
    return mne.make_forward_solution(info, trans, space, sphere, eeg=False)


def assert_same_field(ds, forward):
    theirs = forward["sol"]["data"].reshape(ds.sizes["sensor"], -1, 3)
    scale = abs(theirs).max(axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(ds.leadfield.values / scale, theirs / scale, atol=1e-6)


def bem_forward(info, ds, bem, trans):
    places = mne.transforms.apply_trans(mne.read_trans(trans), np.transpose([ds.x, ds.y, ds.z]))
    space = mne.setup_volume_source_space(pos={"rr": places, "nn": np.eye(3)[[2] * len(places)]})
    return mne.make_forward_solution(info, trans, space, bem, eeg=False, ignore_ref=True)


def cell(items):
    """What SciPy saves as a MATLAB cell array."""
    array = np.empty(len(items), dtype=object)
    for i, item in enumerate(items):
        array[i] = item
    return array


def coarse_grid():
    steps = np.arange(-4, 5) * 0.014
    grid = np.stack(np.meshgrid(steps, steps, steps + 0.056), axis=-1).reshape(-1, 3)
    radii = np.linalg.norm(grid - ORIGIN, axis=1)
    return grid[(radii < 0.07) & (radii > 0.01) & (grid[:, 2] > 0.03)]


@cache
def _left_field(kind):
    return forward_at(neuromag(kind), LEFT)["sol"]["data"][:, 1]


def noise_levels(info):
    return np.where(np.array(info.get_channel_types()) == "grad", 2e-12, 8e-14)


def left_epochs(kind="mag", n_trials=8, seed=0):
    """A 12 Hz source in the left hemisphere, after the stimulus."""
    info, rng = neuromag(kind), np.random.default_rng(seed)
    times = np.arange(-50, 100) / 250
    data = rng.normal(size=(n_trials, info["nchan"], len(times))) * noise_levels(info)[:, None]
    data += 3e-8 * np.outer(_left_field(kind), np.sin(2 * np.pi * 12 * times) * (times >= 0))
    events = np.column_stack(
        [np.arange(n_trials) * 200, [0] * n_trials, np.arange(n_trials) % 2 + 1]
    )
    return mne.EpochsArray(data, info, events, times[0], {"odd": 1, "even": 2})


def left_raw(kind="mag"):
    """The same trials end to end, with a trigger channel. Stimuli are at 0.2 + 0.6 k seconds."""
    epochs = left_epochs(kind)
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info, first_samp=1000)
    trigger = np.zeros((1, raw.n_times))
    trigger[0, 50::150] = epochs.events[:, 2]
    stim = mne.io.RawArray(trigger, mne.create_info(["STI 014"], 250.0, "stim"), first_samp=1000)
    return raw.add_channels([stim], force_update_info=True)


def peak_place(result):
    peak = result.isel(voxel=int(np.nanargmax(result.activity.values)))
    return np.array([peak.x, peak.y, peak.z])


def miss_mm(result, place=LEFT):
    return 1000 * np.linalg.norm(peak_place(result) - place)
