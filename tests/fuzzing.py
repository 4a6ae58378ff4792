"""Damage sound files at random. Each must be read, or refused with an error of ours.

`python -m tests.fuzzing CASES SEED [KIND ...]` prints the failures, and keeps their files in
`fuzzed/` in the working folder. It caps its own time and memory, and so needs POSIX.
"""

import copy
import io
import json
import random
import resource
import shutil
import signal
import sys
import time
import traceback
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
from scipy.io import savemat

import meg_nb as mn
from meg_nb.settings.state import State
from meg_nb.settings.work.saving import SavedWork
from tests.mne_cases import cell

SECONDS, BYTES = 5, 1_500_000_000  # for one input
WORK = Path(__file__).parent / "settings" / "format_1.megwork"
WORDS = [
    *[
        b"",
        b"\t",
        b",",
        b";",
        b" ",
        b"\n",
        b"\r",
        b'"',
        b"\0",
        b"\xff",
        b"\xef\xbb\xbf",
        b"#",
        b"-",
    ],
    *[b"1e999", b"1e308", b"-1e-320", b"nan", b"n/a", b"0", b"1.000,5", b"9" * 400, b"sep=;\n"],
    *[b"time", b"trial", b"condition", b"x (mm)", b"orientation", b"fT/cm", b"ms", "٣²".encode()],
]
VALUES = [None, True, "", "text", -1, 0, 1e308, 10**400, float("nan"), float("inf"), [], {}, [[]]]
VALUES += [[0, 1], [None, None], ["a", "b"], {"a": 1}, "\ud800", "x" * 100_000]


def damaged_bytes(content, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(content) + 1)
        if rng.random() < 0.5:  # and all else stays in its place
            other = rng.choice([bytes(8), bytes([rng.randrange(20)]), rng.randbytes(1)])
            content = content[:at] + other + content[at + len(other) :]
            continue
        end = at + rng.choice([0, 1, 1, 4, 30, len(content)])
        piece = rng.choice([*WORDS, rng.randbytes(end - at), content[at:end] * 2])
        content = (
            content[:at]
            + piece * rng.choice([1] * 30 + [50_000 // (len(piece) + 1)])
            + content[end:]
        )
    return content


def damaged_table(content, rng):
    rows = [line.replace(b"\t", b",").split(b",") for line in content.splitlines()]
    row, column, word = rng.randrange(len(rows)), rng.randrange(len(rows[0])), rng.choice(WORDS)
    rows = rng.choice(
        [
            lambda: list(zip(*rows, strict=True)),
            lambda: rows[:row] + rows[row + 1 :],
            lambda: rows[: row + 1] + rows[row:],
            lambda: rows[:row],
            lambda: [[*cells[:column], *cells[column + 1 :]] for cells in rows],
            lambda: [cells[: column + 1] for cells in rows],
            lambda: [rows[0], *([*one[:column], word, *one[column + 1 :]] for one in rows[1:])],
            lambda: [
                [word if (r, c) == (row, column) else text for c, text in enumerate(cells)]
                for r, cells in enumerate(rows)
            ],
            lambda: [*rows, *[[b"1"]] * 20_000, [b"1"] * 20_000],
            lambda: rows,
        ]
    )()
    separator = b"\t" if b"\t" in content else rng.choice([b",", b";", b"\t", b" "])
    content = b"\n".join(map(separator.join, rows))
    return damaged_bytes(content, rng) if rng.random() < 0.5 else content


def damaged_tree(tree, rng, replacement):
    """One or two of the entries, at any depth, go or are replaced."""
    tree = copy.deepcopy(tree)
    for _ in range(rng.randint(1, 2)):
        owner = tree
        while owner:
            key = rng.choice(list(owner) if isinstance(owner, dict) else range(len(owner)))
            if isinstance(owner[key], dict | list) and owner[key] and rng.random() < 0.85:
                owner = owner[key]
            elif rng.random() < 0.15:
                del owner[key]
                break
            else:
                owner[key] = replacement(owner[key], rng)
                break
    return tree


def damaged_json(content, rng):
    if rng.random() < 0.2:
        return damaged_bytes(content, rng)
    tree = damaged_tree(json.loads(content), rng, lambda *_: copy.deepcopy(rng.choice(VALUES)))
    return json.dumps(tree).encode()


def damaged_work(content, rng):
    """The archive is made anew, or its checksums would catch all."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    if rng.random() < 0.7:
        members["work.json"] = damaged_json(members["work.json"], rng)
    else:
        name = rng.choice(sorted(members))
        members[name] = rng.choice([bytes, rng.randbytes, b"\xff".__mul__])(len(members[name]))
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return damaged_bytes(file.getvalue(), rng) if rng.random() < 0.1 else file.getvalue()


def odd_matrix(value, rng):
    value = np.atleast_1d(0.0 if isinstance(value, dict) else value)
    odd = [value.T, value[:-1], value[:1], value[None], value[::-1], np.concatenate([value] * 2)]
    if value.dtype.kind == "f":
        odd += [value * factor for factor in (0, -1, np.nan, 1e300, 1e-300, 1000, 1j)]
    elif value.dtype.kind == "O" and value.size:
        one = value.copy()
        one.flat[rng.randrange(one.size)] = odd_matrix(one.flat[0], rng)
        odd += [one] * 4
    return rng.choice([*odd, "", "text", 0, np.nan, np.empty(0), {"a": 1}, np.int8(-3)])


def as_mat(structure, packed=False):
    savemat(file := io.BytesIO(), structure, do_compression=packed)
    return file.getvalue()


def fieldtrip_structure():
    rng = np.random.default_rng(0)
    normals = np.abs(rng.normal(size=(12, 3))) * rng.choice([-1, 1], (12, 3)) ** [1, 1, 0]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    names, places = cell([f"MLC{n}" for n in range(12)]), 12 * normals + [0, 0, 4]
    marks = {
        "label": cell(["nas", "lpa", "rpa"]),
        "pos": 8.0 * np.array([[1, 0, 0], [0, 1, 0], [0, -1, 0]]),
    }
    grad = {"label": names, "coilpos": places, "chanpos": places, "coilori": normals}
    grad |= {"tra": np.eye(12), "unit": "cm", "coordsys": "ctf", "type": "ctf275", "fid": marks}
    grad |= {
        "chantype": cell(["megmag"] * 12),
        "chanunit": cell(["T"] * 12),
        "balance": {"current": "G3BR"},
    }
    data = {"label": names, "grad": grad, "trialinfo": np.array([[1.0, 5], [2, 6]])}
    data |= {
        "trial": cell(rng.normal(0, 1e-13, (2, 12, 20))),
        "time": cell([np.arange(20) / 250] * 2),
    }
    return {"data": data | {"hdr": {"label": names, "chantype": grad["chantype"]}}}


def kinds(folder):
    """By name: the file's ending, a sound content, how to damage it, and how to read it."""
    rng = np.random.default_rng(0)

    def lines(header, rows):
        return "\n".join([header, *(",".join(map(str, row)) for row in rows)]).encode()

    def noise():
        return rng.normal(0, 1e-13, 3)

    trials = [(n // 6, "ab"[n // 6], n % 6 * 4, *noise()) for n in range(12)]
    data = lines("trial,condition,time (ms),A,B,C", trials)
    (record := folder / "record.csv").write_bytes(
        lines("time (s),A,B,C", [(n / 20, *noise()) for n in range(80)])
    )
    fields = lines(
        "x,y,z,orientation,A,B,C",
        [(n // 3 / 100, 0, 0.05, "xyz"[n % 3], *1e6 * noise()) for n in range(9)],
    )
    places = lines(
        "name,type,x (mm),y (mm),z (mm)", [("ABC"[n], "mag", 50 * n, 20, 100) for n in range(3)]
    )
    events = lines("onset,duration,trial_type,value", [(1, 0, "a", 1), (2.5, 0, "b", 2)])
    State().save_settings(folder / "settings.json")
    settings, structure = (folder / "settings.json").read_bytes(), fieldtrip_structure()

    def beside(option):
        return lambda path: mn.from_files(record, **{option: path})

    shutil.copy(WORK.parents[1] / "release/at_4368e09/recorded/recording.nc", folder)

    def damaged_fieldtrip(_, rng):
        return as_mat(damaged_tree(structure, rng, odd_matrix))

    def load(path):
        return mn.load(path, spacing=0.04, progress=False)

    return {
        "data": (".csv", data, damaged_table, mn.from_files),
        "leadfield": (".csv", fields, damaged_table, beside("leadfield")),
        "places": (".csv", places, damaged_table, beside("sensor_positions")),
        "events": (".csv", events, damaged_table, beside("events")),
        "bids": (".tsv", events.replace(b",", b"\t"), damaged_table, bids_events(folder)),
        "fieldtrip": (".mat", as_mat(structure), damaged_fieldtrip, load),
        "mat": (".mat", as_mat(structure), damaged_bytes, load),
        "packed": (".mat", as_mat(structure, True), damaged_bytes, load),
        "work": (".megwork", WORK.read_bytes(), damaged_work, lambda path: SavedWork(path).open()),
        "settings": (".json", settings, damaged_json, State().load_settings),
    }


def bids_events(folder):
    import mne

    from meg_nb.io.readers.formats import read_recordings

    (folder := folder / "sub-1").mkdir(exist_ok=True)
    raw = mne.io.RawArray(np.zeros((3, 400)), mne.create_info(3, 100.0, "mag"), verbose="error")
    raw.save(folder / "sub-1_meg.fif", overwrite=True, verbose="error")

    def read(path):
        for table in ("events", "channels"):
            (folder / f"sub-1_{table}.tsv").write_bytes(path.read_bytes())
        try:
            read_recordings(folder / "sub-1_meg.fif")
        except ValueError as error:
            raise AssertionError("A sidecar stopped the load.") from error

    return read


class TooSlow(BaseException):
    """No reader catches it."""


def _too_slow(*_):
    raise TooSlow


def outcome(read, path):
    signal.setitimer(signal.ITIMER_PROF, SECONDS)
    # For what hangs where Python has no say.
    resource.setrlimit(
        resource.RLIMIT_CPU, (int(time.process_time()) + 3 * SECONDS, resource.RLIM_INFINITY)
    )
    try:
        read(path)
    except (Exception, TooSlow) as error:  # noqa: BLE001
        frames = traceback.extract_tb(error.__traceback__)
        ours = [
            frame for frame in frames if Path(mn.__file__).parent in Path(frame.filename).parents
        ]
        is_own = frames[-1] in ours and frames[-1].line.startswith("raise")
        if is_own and isinstance(error, ValueError | MemoryError):
            return "refused"
        place = (ours or frames)[-1]
        return f"FAILED at {Path(place.filename).name}:{place.lineno}: {error!r:.200}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return "read"


def main(cases, seed, *chosen):
    warnings.simplefilter("ignore")
    (folder := Path("fuzzed")).mkdir(exist_ok=True)
    signal.signal(signal.SIGPROF, _too_slow)
    failed = False
    for name, (ending, sound, damage, read) in kinds(folder).items():
        if chosen and name not in chosen:
            continue
        (path := folder / f"{name}{ending}").write_bytes(sound)
        read(path)
        most = psutil.Process().memory_info().vms + BYTES
        resource.setrlimit(resource.RLIMIT_AS, (most, resource.RLIM_INFINITY))
        counts = Counter()
        for case in range(int(cases)):
            path.write_bytes(damage(sound, random.Random(f"{name} {seed} {case}")))
            counts[found := outcome(read, path)] += 1
            if found.startswith("FAILED"):
                failed = True
                path.rename(folder / f"{name}_{case}{ending}")
                if counts[found] == 1:
                    print(name, case, found, flush=True)
        print(name, "read", counts["read"], "refused", counts["refused"], "of", cases, flush=True)
    return failed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
