"""What has been made of the recording that was analysed last, kept for the next call.

It is kept for one dataset, while that lives and no value, label or attribute of it has changed.
"""

import pickle
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import xarray as xr

from meg_nb.support.memo import Memo, checksum
from meg_nb.support.memory import available_memory

Value = TypeVar("Value")

# What is kept holds a few dozen trials' worth of noise, and a cleaned copy of the lead field.
_MOST_IN_A_TRIAL, _LARGEST_LEAD_FIELD = 500_000, 2e8  # values; bytes
_LEAST_FREE = 8e8  # bytes


class Notes:
    """What has been made of one dataset."""

    def __init__(self, lasting: bool = False) -> None:
        self.lasting = lasting  # whether a later call may find them
        self._values: Memo[Any] = Memo(4)
        self._derived: dict[Hashable, tuple[xr.Dataset, Notes]] = {}

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        return cast(Value, self._values.get(key, compute))

    def dataset(self, key: Hashable, make: Callable[[], xr.Dataset]) -> xr.Dataset:
        """Another that is made from it. That has notes of its own, which last as long as these."""
        if key not in self._derived:
            self._derived.setdefault(key, (make(), Notes(self.lasting)))
        return self._derived[key][0]

    def on_derived(self, ds: xr.Dataset) -> "Notes | None":
        return next((notes for one, notes in [*self._derived.values()] if one is ds), None)


_last: dict[int, tuple[weakref.ref[xr.Dataset], Hashable, Notes]] = {}  # one at the most
_checked: ContextVar[list[tuple[xr.Dataset, Notes]] | None] = ContextVar("checked", default=None)


def forget() -> None:
    _last.clear()


def _values(variable: xr.Variable) -> Hashable:
    values = variable.values
    if values.dtype.kind in "OT":
        return pickle.dumps(values.tolist())
    # With their address, since what is kept reads these very arrays and not equal ones.
    address = None if isinstance(variable, xr.IndexVariable) else values.ctypes.data
    return values.dtype.str, values.shape, values.strides, address, checksum(values)


def _state(ds: xr.Dataset) -> Hashable | None:
    """Changes whenever the dataset does. None if it is not to be remembered."""
    variables = ds.variables
    if ds.sizes["sensor"] * ds.sizes["time"] > _MOST_IN_A_TRIAL:
        return None
    if "leadfield" in variables and variables["leadfield"].nbytes > _LARGEST_LEAD_FIELD:
        return None
    if not all(variable._in_memory for variable in variables.values()):
        return None
    try:
        labels = pickle.dumps([ds.attrs, [(n, v.dims, v.attrs) for n, v in variables.items()]])
        return labels, *map(_values, variables.values())
    except (pickle.PicklingError, TypeError, AttributeError):  # the user's own objects
        return None


def _look_up(ds: xr.Dataset) -> Notes:
    for owner, state, notes in [*_last.values()]:
        derived = notes.on_derived(ds)
        if derived is not None and (original := owner()) is not None and _state(original) == state:
            return derived
    if (now := _state(ds)) is None:
        return Notes()
    key = id(ds)
    if (known := _last.get(key)) is not None and known[1] == now:
        return known[2]
    forget()
    if available_memory() < _LEAST_FREE:
        return Notes()
    notes = Notes(lasting=True)
    _last[key] = weakref.ref(ds, lambda _: _last.pop(key, None)), now, notes
    return notes


def notes_on(ds: xr.Dataset) -> Notes:
    """For a validated dataset. They are empty if it is new, or has changed."""
    checked = _checked.get()
    if checked is None:
        return _look_up(ds)
    for one, notes in checked:
        if found := notes if one is ds else notes.on_derived(ds):
            return found
    checked.append((ds, notes := _look_up(ds)))
    return notes


@contextmanager
def checked_once() -> Iterator[None]:
    """A context in which no dataset changes, so that each is read for changes only once."""
    before = _checked.set([] if _checked.get() is None else _checked.get())
    try:
        yield
    finally:
        _checked.reset(before)
