"""Who is in a study, and which files are theirs."""

import glob
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from meg_nb.io.bids.names import ABSENT, DATATYPES, entities, is_recording, located
from meg_nb.io.readers.split_files import later_parts
from meg_nb.support.checks import listing

Selection = Mapping[str, str | Sequence[str]]
# What `load` takes for one person: a path, a list of runs, or a dict from condition to either.
Files = Any

_LONG_NAMES = {"subject": "sub", "session": "ses", "acquisition": "acq", "processing": "proc"}
# Nobody's recordings may differ from another's in these. Sessions are often named by their dates.
_OF_THE_STUDY = ("task", "proc", "rec", "desc")
_LITTER = (".lock", ".json")
_STAGES = {"sss", "tsss", "mc", "trans", "filt", "filtered", "ica", "clean", "cleaned"}


def find_people(source: Any, select: Selection | None = None) -> dict[str, Files]:
    """By label. Someone in a BIDS tree who lacks the chosen recording has an empty list."""
    found = _found(source, selection(select))
    people = {storable(label): files for label, files in found}
    if not people:
        raise ValueError("There is nobody to analyse. Give a BIDS folder, or a list of files.")
    if len({label.casefold() for label in people}) < len(found):
        raise ValueError(
            f"Two of the labels {listing(label for label, _ in found)} differ only in case, or "
            "not at all. Rename one."
        )
    return people


def storable(text: str) -> str:
    """A name on disk may hold what no text file can, such as bytes of another encoding."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\x00")


def selection(select: Selection | None) -> dict[str, list[str]]:
    return {
        _LONG_NAMES.get(key, key): [
            str(value).removeprefix(f"{_LONG_NAMES.get(key, key)}-")
            for value in (values if isinstance(values, list | tuple) else [values])
        ]
        for key, values in (select or {}).items()
    }


def _found(source: Any, wanted: dict[str, list[str]]) -> list[tuple[str, Files]]:
    if isinstance(source, Mapping):
        people = [(str(label), _absolute(files)) for label, files in source.items()]
    else:
        given = [source] if isinstance(source, str) or not hasattr(source, "__iter__") else source
        paths = list(dict.fromkeys(p for one in given for p in _expanded(_absolute(one))))
        if len(paths) == 1 and any(paths[0].glob("sub-*/")):
            return list(_of_tree(paths[0], wanted).items())
        later = later_parts(paths)
        paths = [path for path in paths if path not in later]
        if paths and all(path.name.startswith("sub-") for path in paths):
            return list(_by_entities(paths, wanted).items())
        people = list(zip(_labels(paths), paths, strict=True))
    if wanted:
        raise ValueError("select chooses among files with BIDS names. Here, list only the wanted.")
    return people


def paths_of(files: Files) -> Iterator[Path]:
    if isinstance(files, Path):
        yield files
    else:
        for part in files.values() if isinstance(files, Mapping) else files:
            yield from paths_of(part)


def _absolute(files: Any) -> Files:
    """Workers may be in another folder. Links stay, since their names may be the BIDS ones."""
    if isinstance(files, str | os.PathLike):
        return Path(os.path.normpath(Path(located(files)).expanduser().absolute()))
    if isinstance(files, list | tuple):
        return [_absolute(part) for part in files]
    if isinstance(files, dict):
        return {str(name): _absolute(part) for name, part in files.items()}
    raise TypeError(
        f"A batch reads files, not {type(files).__name__}. Write each recording with mn.save or "
        "MNE first, and give the paths."
    )


def _expanded(path: Files) -> list[Path]:
    if not isinstance(path, Path):
        raise TypeError("Give a person's several files in a dict: {'anna': [run_1, run_2], ...}.")
    if path.exists() or not set("*?[") & set(str(path)):
        return [path]
    # A folder that exists is meant as it is spelled, whatever brackets its name has.
    folder = next(parent for parent in path.parents if parent.exists())
    matches = glob.glob(str(path.relative_to(folder)), root_dir=folder)  # noqa: PTH207
    if found := [folder / name for name in sorted(matches) if not name.endswith(_LITTER)]:
        return found
    raise FileNotFoundError(f"No file matches {path}. Check the pattern and the working folder.")


def _labels(paths: list[Path]) -> list[str]:
    """The files' names; or if those repeat, the parts of their paths that differ."""
    stems = [path.name.split(".")[0] for path in paths]
    for ending in ("-epo", "_epo", "-ave", "_ave", "-raw", "_raw"):
        stems = [stem.removesuffix(ending) for stem in stems]
    if all(stems) and len({stem.casefold() for stem in stems}) == len(paths):
        return stems
    shared = set.intersection(*(set(path.parts) for path in paths))
    labels = ["_".join(part for part in path.parts if part not in shared) for path in paths]
    return labels if all(labels) and len(set(labels)) == len(paths) else list(map(str, paths))


def _is_recording(path: Path) -> bool:
    return is_recording(path, (*DATATYPES, "epo")) and entities(path).get("task") != "noise"


def _of_tree(root: Path, wanted: dict[str, list[str]]) -> dict[str, Files]:
    """Its MEG; or its EEG, if it has no MEG or that is selected."""
    kind = "meg" if any([*root.glob("sub-*/meg"), *root.glob("sub-*/ses-*/meg")]) else "eeg"
    kind = "eeg" if wanted.get("suffix") == ["eeg"] else kind
    folders = sorted([*root.glob(f"sub-*/{kind}"), *root.glob(f"sub-*/ses-*/{kind}")])
    folders = [one for one in folders if one.relative_to(root).parts[0] != "sub-emptyroom"]
    paths = [path for one in folders for path in sorted(one.glob("sub-*")) if _is_recording(path)]
    if not paths:
        raise ValueError(
            f"{root} holds no recording such as sub-01/meg/sub-01_task-faces_meg.fif or "
            "sub-01/eeg/sub-01_task-faces_eeg.edf. For another layout, give a list of files."
        )
    found = _by_entities(paths, wanted)
    everyone = dict.fromkeys(one.relative_to(root).parts[0] for one in folders)
    asked = [f"sub-{name}" for name in wanted["sub"]] if "sub" in wanted else everyone
    return {label: [] for label in asked} | found


def _by_entities(paths: list[Path], wanted: dict[str, list[str]]) -> dict[str, Files]:
    """A person's runs are joined. Anything else is joined only if it is asked for."""
    named = {path: entities(path) for path in paths}
    # The first part of a split file leads to the others.
    named = {path: e for path, e in named.items() if e.get("split", "1").lstrip("0") == "1"}

    def values(key: str, among: Any) -> list[str]:
        return sorted({named[path].get(key, ABSENT) for path in among})

    for key, chosen in wanted.items():
        if unknown := [value for value in chosen if value not in values(key, named)]:
            raise ValueError(
                f"No recording has {key} {listing(unknown)}. They have "
                f"{listing(values(key, named), 20)}."
            )
    people: dict[str, list[Path]] = {}
    for path, found in named.items():
        if all(found.get(key, ABSENT) in chosen for key, chosen in wanted.items()):
            people.setdefault(f"sub-{found['sub']}", []).append(path)
    if not people:
        raise ValueError(f"No recording has all of {wanted}. Select less.")
    stages = {frozenset(_STAGES & {*named[path]["suffix"].split("_")}) for path in paths_of(people)}
    shared = (*_OF_THE_STUDY, *["suffix"] * (len(stages) > 1))
    keys = dict.fromkeys(["task", *(key for found in named.values() for key in found)])
    everyone = {"The study": list(paths_of(people))}
    for key in (key for key in keys if key not in (*wanted, "sub", "run", "split")):
        for who, files in (everyone if key in shared else people).items():
            if len(choices := values(key, files)) > 1:
                raise ValueError(
                    f"{who} has recordings of {key} {listing(choices)}. Choose one, or list "
                    f"several to join them: select={{{key!r}: {choices[0]!r}}}, or on the command "
                    f"line --select {key}={choices[0]}"
                )
    return {label: files[0] if len(files) == 1 else files for label, files in people.items()}
