"""Events from a trigger channel, annotations, a file or an array."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from meg_nb.io.paths import reading
from meg_nb.io.tables import read_events_table
from meg_nb.support.checks import Array


def find_events(raw: Any, events: Any) -> tuple[Array, list[str]]:
    """Onsets in samples from the start of the data, and their labels."""
    if not isinstance(events, str):
        array = np.asarray(events)
    elif events == "annotations":
        array, codes = mne.events_from_annotations(raw, event_id=None)
        names = {code: str(name) for name, code in codes.items()}
        return array[:, 0] - raw.first_samp, [names[code] for code in array[:, 2]]
    elif events == "trigger" or events in raw.ch_names:
        if events == "trigger" and "stim" not in raw.get_channel_types():
            raise ValueError(
                "The record has no trigger channel. Use events='annotations' or an events file."
            )
        channel = None if events == "trigger" else events
        array = mne.find_events(raw, channel, shortest_event=1)
    elif Path(events).suffix.lower() in (".csv", ".tsv"):
        onsets, labels = read_events_table(events)
        return np.round(onsets * raw.info["sfreq"]).astype(int), labels
    elif not Path(events).suffix:
        raise ValueError(
            f"Unknown events {events!r}. Give 'trigger', 'annotations', a channel's name, an "
            "events file or MNE's array of events."
        )
    else:
        with reading(events, "an MNE events file") as path:
            array = mne.read_events(path)
    if array.ndim != 2 or array.shape[1] != 3 or array.dtype.kind not in "iu":
        raise ValueError("An array of events must be MNE's: whole numbers, shaped (event, 3).")
    return array[:, 0].astype(int) - raw.first_samp, [str(code) for code in array[:, 2]]
