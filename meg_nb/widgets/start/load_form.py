"""What a file needs before it can be loaded, as controls that give the arguments of `load`."""

import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ipywidgets as w
import mne

from meg_nb.io.from_files import is_array_file
from meg_nb.io.netcdf import is_saved_file
from meg_nb.io.readers.fif import fif_content
from meg_nb.io.readers.formats import read_recordings
from meg_nb.io.recording import Recording
from meg_nb.io.steps.events import find_events
from meg_nb.sensor_types import SENSOR_CHOICES
from meg_nb.support.checks import counted
from meg_nb.support.file_errors import naming, reading
from meg_nb.widgets import controls
from meg_nb.widgets.start.conditions import Conditions
from meg_nb.widgets.start.file_chooser import readable, visible_entries
from meg_nb.widgets.start.file_kinds import KINDS, RECORDING, UNUSED

_BANDS: dict[str, tuple[Any, ...]] = {
    "As recorded": (),
    "1 to 40 Hz": (1, 40),
    "Below 40 Hz": (None, 40),
    "1 to 100 Hz": (1, 100),
}
_NO_EVENTS = ""
# For each argument of `load` that takes a file: its label and its tip. `KINDS` knows such files.
COMPANIONS = {
    "noise_cov": ("Noise covariance", "MNE's covariance, or an empty-room record."),
    "trans": ("Head to MRI", "MNE's transform, which an MRI or a BEM needs."),
    "bem": ("BEM", "The inner skull, or three layers for EEG; without it, a head is fitted."),
    "mri": ("MRI", "The person's MRI, to draw on."),
    "forward": ("Forward solution", "MNE's, in place of a sphere or a BEM."),
}


def as_argument(path: Path) -> str:
    """Relative where it lies below the working folder, so that the code can be passed on."""
    return (path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path).as_posix()


def _first_look(path: Path) -> tuple[Recording | None, set[str]]:
    """The record, left on disk, unless it is cut or averaged already; and the channels' types."""
    with reading(path, "a recording"):
        is_cut = fif_content(path) in ("epochs", "averages")
        info = mne.io.read_info(path, verbose="error") if is_cut else None
    record = None if is_cut else read_recordings(path)[0]
    if record is not None:
        info = record.info
        record = record if record.timeline and record.data.shape[2] == 1 else None
    return record, set() if info is None else set(info.get_channel_types())


def _is_cap(argument: str, typed: str) -> bool:
    """Whether a montage's name was typed. The names of files that MNE reads have an ending."""
    is_name = typed in mne.channels.get_builtin_montages() or not Path(typed).suffix
    return argument == "montage" and bool(typed) and is_name


class LoadForm(w.VBox):
    """`asks` says whether the file cannot be opened well without the user's choices."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self._companions: dict[str, w.Widget] = {}
        complete = is_saved_file(path) or is_array_file(path)
        record, holds = (None, set[str]()) if complete else _first_look(path)
        self._record, self._sensors = record, None
        self.asks = record is not None
        self.summary = readable(path.name)
        if record is not None:
            self.summary += (
                f": {len(record.times) / record.rate:.4g} s at {record.rate:.4g} Hz, "
                f"on {counted(len(record.sensors.names), 'sensor')}"
            )
            self.children = [self._cutting_controls(record)]
        if "eeg" in holds:
            self.children = [*self.children, self._eeg_controls(bool(holds & {"mag", "grad"}))]
        if not complete:
            self.children = [*self.children, self._more_controls()]

    def _event_sources(self, record: Recording) -> dict[str, str]:
        """Labels, and what `load` takes as events."""
        assert record.timeline is not None
        timeline, sources = record.timeline, {}
        if timeline.triggers:
            sources["Trigger channel"] = "trigger"
        if len(timeline.annotations[0]):
            sources["Annotations"] = "annotations"
        if len(timeline.triggers) > 1:
            sources |= {f"Channel {name}": name for name in timeline.triggers}
        beside = filter(KINDS["events"].is_name_of, visible_entries(self.path.parent))
        return sources | {self._short(path): as_argument(path) for path in beside}

    def _counts(self, events: str) -> Counter[str]:
        assert self._record is not None
        if events == _NO_EVENTS:
            return Counter()
        if events not in self._counted:
            with naming(self.path):
                self._counted[events] = Counter(find_events(self._record, events, None, None)[1])
        return self._counted[events]

    def _usual_events(self, sources: dict[str, str]) -> str:
        """A file beside the record may be another record's, so it is never the default."""
        for events in ("trigger", "annotations"):
            try:
                if events in sources.values() and self._counts(events).total() > 1:
                    return events
            except ValueError:  # it is shown if the user chooses these events
                continue
        return _NO_EVENTS

    def _cutting_controls(self, record: Recording) -> w.Widget:
        assert record.timeline is not None
        self._counted: dict[str, Counter[str]] = {}
        sources, stored = self._event_sources(record), record.timeline.trials
        has_trials = stored is not None and len(stored.conditions) > 1
        usual = _NO_EVENTS if has_trials else self._usual_events(sources)
        sources["None: the file's own trials" if has_trials else "None: one long record"] = ""
        self.events = w.Dropdown(options=list(sources.items()), value=usual)
        self._usual, self._conditions = usual, Conditions()
        self._start, self._stop = w.FloatText(-200, step=50), w.FloatText(500, step=50)
        bands = {name: b for name, b in _BANDS.items() if not b or 2 * b[1] < record.rate}
        band = bands.get("1 to 40 Hz", ()) if usual else ()
        self._band = w.Dropdown(options=list(bands.items()), value=band)
        row = controls.row(
            controls.styled(self.events, "Events", "What marks the start of each trial.", 200),
            controls.styled(self._start, "From (ms)", "A trial's start; before 0 is baseline.", 90),
            controls.styled(self._stop, "To (ms)", "A trial's end, after its event.", 90),
            controls.styled(self._band, "Filter", "Applied before the trials are cut.", 130),
        )
        self.list_events()
        return w.VBox([row, self._conditions])

    def list_events(self) -> None:
        """Offer the conditions of the chosen events."""
        events = self.events.value
        for control in (self._conditions, self._start, self._stop):
            control.layout.display = None if events else "none"
        self._conditions.offer({})
        counts = self._counts(events)
        if events and not counts:
            raise ValueError("The record holds no events of that kind. Choose other events.")
        self._conditions.offer(counts)

    def _eeg_controls(self, has_meg: bool) -> w.Widget:
        tip = "The electrodes' places: a file, or a cap's name. Else the file's, or standard ones."
        montage = w.Combobox(options=mne.channels.get_builtin_montages())
        self._companions["montage"] = controls.styled(montage, "Montage", tip, 260)
        if not has_meg:
            return controls.row(montage)
        menu = w.Dropdown(options=[(SENSOR_CHOICES[name], name) for name in ("meg", "both", "eeg")])
        tip = "The file holds both. EEG also sees radial currents, but depends on the skull."
        self._sensors = controls.styled(menu, "Sensors", tip, 200)
        return controls.row(menu, montage)

    def _more_controls(self) -> w.Widget:
        for name, (label, tip) in COMPANIONS.items():
            self._companions[name] = controls.styled(
                w.Combobox(placeholder="none"), label, tip, 200
            )
        self.suggest(visible_entries(self.path.parent))
        tip = "Names of bad sensors that the file does not mark, with commas between them."
        self._exclude = controls.styled(w.Text(placeholder="none"), "Leave out", tip, 200)
        more = controls.row(*map(self._companions.get, COMPANIONS), self._exclude)
        self._more = controls.fold("Noise, anatomy and bad sensors (optional)", more)
        return self._more

    def suggest(self, paths: list[Path]) -> None:
        """Offer those that are named like a companion of the recording. None is chosen."""
        for name, box in self._companions.items():
            alike = (path for path in paths if KINDS[name].is_name_of(path))
            box.options = list(dict.fromkeys([*map(self._short, alike), *box.options]))
            files = [option for option in box.options if not _is_cap(name, option)]
            unset = "automatic" if name == "montage" else "none"
            box.placeholder = f"{unset}, or {files[0]}" if files else unset

    def _short(self, path: Path) -> str:
        """As it would be typed: from the recording's folder, where it lies below that."""
        beside = self.path.parent
        return readable(path.relative_to(beside) if path.is_relative_to(beside) else path)

    def _typed(self) -> dict[str, str]:
        return {name: box.value.strip(' "') for name, box in self._companions.items()}

    def _named(self) -> dict[str, Path]:
        typed = {name: text for name, text in self._typed().items() if not _is_cap(name, text)}
        beside = self.path.parent
        return {name: beside / os.path.expanduser(text) for name, text in typed.items() if text}  # noqa: PTH111

    def uses(self) -> dict[Path, str]:
        """The files that the form names, and the argument of `load` that each is.

        The record's own events count as a file too, so that an upload does not displace them.
        """
        chosen = self.asks and self.events.value
        events = {Path.cwd() / chosen: "events"} if chosen else {}
        named = {path: name for name, path in self._named().items()}
        return events | named | {self.path: RECORDING}

    def takes(self, use: str) -> bool:
        return use in self._companions or (use == "events" and self.asks)

    def use(self, path: Path, use: str) -> None:
        """Name the file under that control, and under no other."""
        if use != UNUSED and not self.takes(use):
            raise ValueError(f"{readable(self.path.name)} takes no such file.")
        if (before := self.uses().get(path)) == "events":
            self.events.value = self._usual
        elif before in self._companions:
            self._companions[before].value = ""
        if use == "events":
            sources = {self._short(path): as_argument(path)} | dict(self.events.options)
            self.events.options = list(sources.items())
            self.events.value = as_argument(path)
        elif use != UNUSED:
            self._companions[use].value, self._more.switch.value = self._short(path), True

    def watch(self, changed: Callable[[], None]) -> None:
        """`changed` is called whenever `uses` may have."""
        for box in [*self._companions.values(), *([self.events] if self.asks else [])]:
            box.observe(lambda _: changed(), "value")

    def _cutting(self) -> dict[str, Any]:
        arguments: dict[str, Any] = {}
        if events := self.events.value:
            start, stop = self._start.value, self._stop.value
            if start >= stop:
                raise ValueError("A trial must end after it starts. Check From and To.")
            arguments["events"] = events
            if (event_id := self._conditions.event_id()) is not None:
                arguments["event_id"] = event_id
            arguments["epoch"] = (round(start / 1000, 6), round(stop / 1000, 6))
        return arguments | ({"band": self._band.value} if self._band.value else {})

    def arguments(self) -> dict[str, Any]:
        """The keywords of `load`, as plain values whose repr is their code."""
        arguments = {} if self._record is None else self._cutting()
        if self._sensors is not None and self._sensors.value != "meg":
            arguments["sensors"] = self._sensors.value
        arguments |= {name: text for name, text in self._typed().items() if _is_cap(name, text)}
        arguments |= {name: as_argument(path) for name, path in self._named().items()}
        if self._companions and self._exclude.value.strip():
            names = (name.strip() for name in self._exclude.value.split(","))
            arguments["exclude"] = list(filter(None, names))
        return arguments
