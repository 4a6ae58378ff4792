"""A recording inside a BIDS tree, whose sidecars add bad channels and events."""

from pathlib import Path

from meg_nb.io.readers.fif import fif_content
from meg_nb.io.readers.mne_objects import from_mne
from meg_nb.io.recording import Recording


def is_in_bids(path: Path) -> bool:
    if not path.name.startswith("sub-") or not path.name.split(".")[0].endswith("_meg"):
        return False
    roots = path.absolute().parents[2:4]
    return any((root / "dataset_description.json").exists() for root in roots)


def read_bids(path: Path) -> Recording:
    try:
        import mne_bids
    except ImportError:
        raise ImportError(
            f"{path} is part of a BIDS dataset, whose sidecar files need: pip install mne-bids"
        ) from None
    extra = {"allow_maxshield": "yes"} if fif_content(path) else None
    entities = mne_bids.get_bids_path_from_fname(path.absolute())
    return from_mne(mne_bids.read_raw_bids(entities, extra_params=extra))
