"""Checks of option values, and the package's warning."""

import inspect
import math
import numbers
import sysconfig
import traceback
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_LIBRARIES = (
    "<frozen ",
    str(Path(np.__file__).parents[1]),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
)


class MegWarning(UserWarning):
    """The call succeeded, but something about the input limits how far to trust it."""


_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """This thread's `warn` messages go to a list. `warnings.catch_warnings` takes all threads'."""
    heard: list[str] = []
    token = _heard.set(heard)
    try:
        yield heard
    finally:
        _heard.reset(token)


def _is_users(frame: FrameType) -> bool:
    """Neither ours, nor a library's that stands between: a decorator's, or `ds.pipe`."""
    is_ours = frame.f_globals.get("__name__", "").split(".")[0] == "meg_nb"
    return not is_ours and not frame.f_code.co_filename.startswith(_LIBRARIES)


def warn(message: str) -> None:
    """Attributed to the user's line; if a library made the call by itself, to that library's."""
    if (heard := _heard.get()) is not None:
        heard.append(message)
        return
    frames = [frame for frame, _ in traceback.walk_stack(inspect.currentframe())]
    names = [frame.f_globals.get("__name__", "") for frame in frames]
    caller = max(at for at, name in enumerate(names) if name.startswith("meg_nb.")) + 1
    level = next((at for at, frame in enumerate(frames) if _is_users(frame)), caller)
    warnings.warn(message, MegWarning, stacklevel=level + 1)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def capitalised(text: str) -> str:
    """Unlike `str.capitalize`, it leaves the rest as it is."""
    return text[:1].upper() + text[1:]


def with_and(items: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def first_few(items: Sequence[str], limit: int) -> str:
    return ", ".join(items[:limit]) + f" and {len(items) - limit} more" * (len(items) > limit)


def listing(names: Iterable[object], limit: int = 8) -> str:
    """Quote the first few names for a message."""
    return first_few([repr(str(name)) for name in names], limit)


def tally(names: Iterable[object], limit: int = 30) -> str:
    """How often each name occurs, as "'a' x 5, 'b' x 4"."""
    counts = [f"{name!r} x {count}" for name, count in Counter(map(str, names)).items()]
    return first_few(counts, limit)


def check_choice(name: str, value: object, valid: Collection[str]) -> str:
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"Unknown {name} {value!r}. Choose one of {listing(valid, 40)}.")
    return value


def check_number(
    name: str, value: object, low: float = 0.0, high: float = math.inf, *, strict: bool = False
) -> float:
    """Return a finite number from low to high; `strict` excludes both ends."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (low < number < high if strict else low <= number <= high):
            return number
    bounds = f"above {low:g}" if strict else f"of at least {low:g}"
    if math.isfinite(high):
        bounds = f"between {low:g} and {high:g}"
    raise ValueError(f"{name} must be a number {bounds}, not {value!r}.")


def check_count(name: str, value: object, low: int = 0, high: int | None = None) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        count = int(value)
        if count >= low and (high is None or count <= high):
            return count
    bounds = f"of at least {low}" if high is None else f"from {low} to {high:,}"
    raise ValueError(f"{name} must be a whole number {bounds}, not {value!r}.")


def settle_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one that a result can record."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    return check_count("seed", seed, 0, 2**63 - 1)


def either(name: str, value: Any, other_name: str, other: Any) -> Any:
    """The one of an argument's two names that was used."""
    if (value is None) == (other is None):
        raise TypeError(f"Give exactly one of {name} and {other_name}.")
    return other if value is None else value
