"""Write what `test_release.py` compares with. Only the release itself may do so:

    git archive COMMIT | tar -x -C RELEASE
    rm -rf RELEASE/tests/release && cp -r tests/release RELEASE/tests
    cd RELEASE && PYTHONPATH=. python -m tests.release.record COMMIT

Then copy `RELEASE/tests/release/at_COMMIT/recorded` back. All the data in it are simulated.
A new release needs a line in `releases.py`, and a program and pinned calls for what it adds.
"""

import json
import shutil
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import mne

import meg_nb as mn
from tests.release import describe
from tests.release.releases import RELEASES


def write_json(path, sections):
    """One entry a line, so that the file is short and can be searched."""

    def lines(entries):
        rows = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        return ",\n  ".join(rows)

    parts = (f'"{title}": {{\n  {lines(entries)}\n}}' for title, entries in sections.items())
    path.write_text("{" + ",\n".join(parts) + "}\n", encoding="utf-8")


def save_files(release):
    program, folder = release.program, release.recorded
    ds = program.recording()
    saved = {"recording": ds} | program.saved_results(ds)
    for name, one in saved.items():
        mn.save(one, folder / f"{name}.nc")
    mn.explore(ds, **program.EXPLORER_SETTINGS).save_settings(folder / "settings.json")
    if hasattr(program, "save_others"):
        with TemporaryDirectory() as scratch:
            program.save_others(folder, Path(scratch))
    for file in sorted(folder.glob("*/**/*.nc")):
        saved[file.relative_to(folder).with_suffix("").as_posix()] = mn.load(file)
    return saved


def record(release):
    shutil.rmtree(release.recorded, ignore_errors=True)
    release.recorded.mkdir()
    saved, program, ds = save_files(release), release.program, release.recording

    numbers = {group.__name__: describe.numbers(group, ds) for group in release.pinned.GROUPS}
    numbers["saved"] = {"courses": mn.time_courses(ds, saved["scan"]).moment.values.ravel()}
    rounded = {
        title: {
            label: [float(f"{v:.{release.digits}g}") for v in values]
            for label, values in group.items()
        }
        for title, group in numbers.items()
    }
    write_json(release.recorded / "numbers.json", rounded)

    interface = {
        "names": {"public": list(describe.public_names())},
        "signatures": describe.signatures(mn.explore(ds)),
        "flags": {name: describe.flags(name) for name in program.COMMANDS},
        "files": {name: describe.contents(one) for name, one in saved.items()},
    }
    for owner, names in program.TRAITS.items():
        interface[owner] = describe.traits(describe.widget(owner, release), names)
    # The earlier programs too, whose results may have gained variables since.
    for author in release.with_earlier:
        for part in author.program.PARTS:
            with TemporaryDirectory() as folder:
                results = part(author.recording, Path(folder))
                interface[part.__name__] = {name: describe.layout(one) for name, one in results}
    write_json(release.recorded / "interface.json", interface)


if __name__ == "__main__":
    if (Path(mn.__file__).parents[1] / ".git").exists():
        sys.exit(f"{mn.__file__} is in a checkout, not in an archive of the release.\n\n{__doc__}")
    mne.set_log_level("error")
    warnings.simplefilter("ignore", mn.MegWarning)
    record({release.commit: release for release in RELEASES}[sys.argv[1]])
