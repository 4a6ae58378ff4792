"""Write what `test_release.py` compares with. Only the release itself may do so:

    git archive 4368e09 | tar -x -C RELEASE
    cp -r tests/release RELEASE/tests
    cd RELEASE && python -m tests.release.record

Then copy `RELEASE/tests/release/recorded` back. All the data in it are simulated.
"""

import json
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import mne

import meg_nb as mn
from tests.release import describe, pinned, program

RECORDED = Path(__file__).parent / "recorded"


def write_json(name, sections):
    """One entry a line, so that the file is short and can be searched."""

    def lines(entries):
        rows = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        return ",\n  ".join(rows)

    parts = (f'"{title}": {{\n  {lines(entries)}\n}}' for title, entries in sections.items())
    (RECORDED / name).write_text("{" + ",\n".join(parts) + "}\n", encoding="utf-8")


def save_files():
    ds = program.easy_recording()
    ds = ds.assign({name: ds[name].astype("float32") for name in ("data", "leadfield")})
    saved = {
        "recording": ds,
        "scan": mn.scan(ds, "sam", "hard"),
        "contrast": mn.contrast(ds, "b", "a", 19, 1, progress=False),
        "count": mn.count_sources(ds),
        "sources": mn.find_sources(ds),
    }
    for name, one in saved.items():
        mn.save(one, RECORDED / f"{name}.nc")
    mn.explore(ds, **program.EXPLORER_SETTINGS).save_settings(RECORDED / "settings.json")
    return saved


def record():
    RECORDED.mkdir(exist_ok=True)
    saved = save_files()
    ds = mn.load(RECORDED / "recording.nc")
    explorer, playground = mn.explore(ds), mn.playground(array="radial32")
    interface = {
        "names": {"public": list(describe.public_names())},
        "signatures": describe.signatures(explorer),
        "explorer": describe.traits(explorer, explorer.settings),
        "playground": describe.traits(playground, [*program.PLAYGROUND_SETTINGS, "selected"]),
        "flags": {name: describe.flags(name) for name in ("", "notebooks", "render", "course")},
        "files": {name: describe.contents(one) for name, one in saved.items()},
    }
    for part in program.PARTS:
        with TemporaryDirectory() as folder:
            results = part(ds, Path(folder))
            interface[part.__name__] = {name: describe.layout(one) for name, one in results}
    write_json("interface.json", interface)

    courses = mn.time_courses(ds, saved["scan"]).moment.values.ravel()
    numbers = {group.__name__: pinned.numbers_of(group, ds) for group in pinned.GROUPS}
    numbers["saved"] = {"courses": courses}
    rounded = {
        title: {label: [float(f"{v:.11g}") for v in values] for label, values in group.items()}
        for title, group in numbers.items()
    }
    write_json("numbers.json", rounded)


if __name__ == "__main__":
    if (Path(mn.__file__).parents[1] / ".git").exists():
        sys.exit(f"{mn.__file__} is in a checkout, not in an archive of the release.\n\n{__doc__}")
    mne.set_log_level("error")
    warnings.simplefilter("ignore", mn.MegWarning)
    record()
