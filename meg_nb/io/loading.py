"""The one entrance for files and MNE objects."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import Any

import xarray as xr

from meg_nb import schema
from meg_nb.head.geometry import check_spacing
from meg_nb.io.bids.names import located
from meg_nb.io.from_files import from_files, is_array_file
from meg_nb.io.netcdf import is_saved_file, open_saved
from meg_nb.io.recording import Recording
from meg_nb.io.steps.joining import join
from meg_nb.io.steps.projectors import follow_the_average, project, projection
from meg_nb.io.steps.sensors import inspected, keep_usable, without_broken_companions
from meg_nb.io.steps.trials import Cutting, cut_trials, events_to_cut, gaps_for, storage_for
from meg_nb.sensor_types import SENSOR_CHOICES
from meg_nb.signal.bands import Band
from meg_nb.support.checks import check_choice, tally, warn
from meg_nb.support.docstrings import documented
from meg_nb.support.file_errors import naming
from meg_nb.support.origin import Arguments, replaced, traced

Item = tuple[str | None, Any]  # a condition, if a dict gave one, and a path or an MNE object


def _taking_bids_paths(
    function: Callable[Arguments, xr.Dataset],
) -> Callable[Arguments, xr.Dataset]:
    """So that all else, and saved work too, sees the files that they stand for."""

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> xr.Dataset:
        named = {
            n: replaced(v, located) if n == "source" else located(v) for n, v in kwargs.items()
        }
        return function(*replaced(args, located), **named)

    return call


@documented(see=("check", "scan"))
@_taking_bids_paths
@traced
def load(
    source: Any,
    *,
    sensors: str = "auto",
    montage: Any = None,
    forward: Any = None,
    noise_cov: Any = None,
    trans: Any = None,
    bem: Any = None,
    mri: Any = None,
    spacing: float = 0.007,
    exclude: Sequence[str] | str = (),
    events: Any = None,
    event_id: Any = None,
    trigger_mask: int | None = None,
    epoch: tuple[float, float] | None = None,
    band: Band | None = None,
    lazy: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Load a recording with its head model, or open what `save` wrote.

    The data are the good MEG or EEG channels; EOG and ECG are kept beside them. Data, lead field
    and noise covariance are aligned by sensor name, and pass through the same projectors and
    compensation. EEG is brought to the average reference.

    Parameters
    ----------
    source
        A path in any format that MNE reads, a FieldTrip MAT file, or an MNE Raw, Epochs or
        Evoked. A list of these gives sessions; a dict gives conditions named by its keys. Runs
        with different head positions are mapped to one, each through its own lead field. One
        NPZ, MAT, CSV or TSV file of plain arrays goes to `from_files`.
    sensors
        "meg", "eeg" or "both". By default MEG, or EEG if the recording has no MEG.
    montage
        The places of the electrodes: one of MNE's names, such as "biosemi64", a file, or MNE's
        `DigMontage`. By default those in the file, or else those of the standard names.
    forward
        An MNE forward solution, or its file. Without it or `bem`, a sphere is fitted to the
        head shape, or centred 40 mm above the ears if there is none. EEG gets a template's
        three layers, fitted to the electrodes.
    noise_cov
        An MNE covariance or its file, or an empty-room record.
    trans, bem
        The head-to-MRI transform and the BEM (surfaces or solution), to compute a lead field.
        EEG needs three layers.
    mri
        The person's MRI, to draw on. It needs `trans` or `forward`.
    spacing
        The grid's step in metres, unless `forward` is given.
    exclude
        Sensors to leave out, beside those marked bad.
    events
        Cuts a continuous record into trials: "trigger", "annotations", a channel's name, an
        events file, or MNE's array of events.
    trigger_mask
        The bits of the trigger line to read, such as 255 for the lowest eight. Bits that stay
        on, and buttons held across a trigger, are ignored without it.
    band
        (low, high) in Hz, filtered before trials are cut; None leaves a side open.
    lazy
        Open a file from `save` as Dask arrays, without reading it.
    progress
        Say how many trials `events` gave each condition, and show a bar for a lead field.

    Returns
    -------
    xarray.Dataset
        `data`, and `leadfield` and `noise_cov` where available. A recording with no head
        position has no lead field; its sources can still be counted. `check` shows what was
        read and assumed.
    """
    check_choice("sensors", sensors, SENSOR_CHOICES)
    models = (forward, noise_cov, trans, bem, mri, montage, None if sensors == "auto" else sensors)
    cuts = (events, event_id, epoch, band, trigger_mask)
    if isinstance(source, str | os.PathLike) and is_saved_file(source):
        if any(extra is not None for extra in models + cuts) or len(exclude) or spacing != 0.007:
            raise ValueError(f"{source} was saved by meg_nb and is complete. Load it alone.")
        return open_saved(source, lazy)
    if lazy:
        raise ValueError("lazy=True opens files written by mn.save. Load and save this one first.")
    if isinstance(source, str | os.PathLike) and is_array_file(source):
        if any(extra is not None for extra in (*models, trigger_mask)) or len(exclude):
            raise ValueError(f"{source} holds plain arrays. Add a head model with mn.from_files.")
        return from_files(source, events=events, event_id=event_id, epoch=epoch, band=band)

    band = (None, None) if band is None else band
    cutting = Cutting(events, event_id, schema.check_window("epoch", epoch), band, trigger_mask)
    excluded = [exclude] if isinstance(exclude, str) else list(exclude)
    spacing = check_spacing(spacing)

    # MNE is imported only from here on.
    from meg_nb.head.inputs import read_head_inputs
    from meg_nb.head.sensors.montages import read_montage
    from meg_nb.io.electrodes import EEG_LEFT_OUT
    from meg_nb.io.steps.head_frame import in_head_frame
    from meg_nb.io.steps.head_model import attach_head_model
    from meg_nb.io.steps.head_positions import to_one_position
    from meg_nb.io.steps.noise import read_noise

    head = read_head_inputs(forward, trans, bem, mri)
    runs, labels = _trials_of_each(source, cutting, sensors, read_montage(montage))
    is_given = head.forward is not None or head.trans is not None
    runs = [in_head_frame(run, is_given) for run in runs]
    least_rank = min(run.attrs.get("rank", len(run.sensors.names)) for run in runs)
    recording = join(runs, labels, head.forward)
    del runs
    if progress and events is not None:
        print(f"Trials: {tally(recording.conditions)}.")
    for note in recording.attrs.get("left_out", "").splitlines():
        if progress and sensors == "auto" and EEG_LEFT_OUT in note:
            print(note)
    noise = read_noise(noise_cov, band, recording)
    recording = keep_usable(recording, excluded, noise, head.forward)
    ds = recording.to_dataset()
    ds = noise.attach(ds) if noise else ds
    ds = attach_head_model(ds, recording, head, spacing, progress)
    projectors = recording.projectors + (noise.projectors if noise else [])
    follow_the_average(ds, recording.like_electrodes)
    ds = project(ds, projectors)
    if recording.runs:
        ds = to_one_position(ds, recording, projection(projectors, recording.sensors.names)[0])
    return inspected(schema.validate(without_broken_companions(ds)), least_rank)


def _trials_of_each(
    source: Any, cutting: Cutting, sensors: str, montage: Any
) -> tuple[list[Recording], list[str]]:
    """Every recording, cut into trials, and what to call it in a message."""
    from meg_nb.io.readers.formats import read_recordings

    def named(item: Any) -> AbstractContextManager[None]:
        return naming(item) if isinstance(item, str | os.PathLike) else nullcontext()

    runs, origins, session = [], [], 0
    for condition, item in _without_later_parts(_items(source)):
        is_path = isinstance(item, str | os.PathLike)
        # Separate averages and named conditions belong to one session; other files each start one.
        session += not session or (condition is None and (is_path or not hasattr(item, "nave")))
        for whole in read_recordings(item, sensors, montage):
            with named(item):
                runs.append(events_to_cut(whole, cutting))
            origins.append((item, is_path, condition, session))
    if not runs:
        raise ValueError("There is nothing to load: no file holds a recording or an average.")
    with named(origins[0][0]):
        storage, gaps = storage_for(runs, cutting), gaps_for(runs, cutting.epoch)
    recordings, labels = [], []
    for item, is_path, condition, session in origins:
        whole, events = runs.pop(0)
        name = Path(item).name.split(".")[0] if is_path else "all"
        with named(item):
            cut = cut_trials(whole, cutting, name, events, storage, gaps.pop(0))
        names = cut.conditions if condition is None else [condition] * len(cut.conditions)
        recordings.append(replace(cut, conditions=names, sessions=session))
        labels.append(str(item) if is_path else f"Recording {len(recordings)}")
    return recordings, labels


def _without_later_parts(items: list[Item]) -> list[Item]:
    """Each part of a split file is read once, by way of the first."""
    from meg_nb.io.readers.split_files import earlier_part, later_parts

    paths = [
        Path(item).expanduser() if isinstance(item, str | os.PathLike) else None
        for _, item in items
    ]
    later = later_parts(filter(None, paths))
    for path in filter(None, paths):
        if path not in later and (earlier := earlier_part(path)):
            warn(
                f"{path} is a later part of a split file, so the recording's start is left out. "
                f"It follows {earlier.name}: load the first part, which leads to the rest."
            )
    return [item for item, path in zip(items, paths, strict=True) if path not in later]


def _items(source: Any) -> list[Item]:
    items: list[Item] = [(None, source)]
    if isinstance(source, Mapping):
        items = [(str(name), item) for name, value in source.items() for _, item in _items(value)]
    elif isinstance(source, list | tuple):
        items = [(None, item) for item in source]
    if not items:
        raise ValueError("There is nothing to load. Give at least one recording.")
    return items
