"""What the widgets that draw in the browser share: their scripts, and how data reach them."""

import gzip
import math
import sys
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from typing import Any

import anywidget
import ipywidgets as w
import numpy as np
import traitlets as t

from meg_nb.support.checks import Array


def in_kernel() -> bool:
    """In a plain script no browser listens, so nothing large need be made for one."""
    return "IPython" in sys.modules and sys.modules["IPython"].get_ipython() is not None


def script(*names: str) -> str:
    """A widget's module. It cannot import files, so they are joined, after the shared one."""
    folder = files("meg_nb.widgets") / "js"
    return "\n".join((folder / f"{part}.js").read_text("utf-8") for part in ("shared", *names))


def packed(value: Any) -> Any:
    """As JSON, but for arrays of numbers, which travel as bytes. `unpacked` in JS undoes it."""
    if isinstance(value, dict):
        return {key: packed(one) for key, one in value.items()}
    if isinstance(value, list | tuple | range):
        return [packed(one) for one in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, str) or not hasattr(value, "__array__"):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2):
        return packed(array.tolist())
    if array.dtype.name not in ("float32", "uint8", "int16", "uint16", "int32", "uint32"):
        array = array.astype(float)
    return {"dtype": array.dtype.name, "shape": list(array.shape), "bytes": array.tobytes()}


class Shelf(w.Widget):
    """Something large that is sent once, for any number of widgets. It is never displayed."""

    content = t.Dict().tag(sync=True)

    def __repr__(self) -> str:
        return "Shelf()"


@dataclass(frozen=True, eq=False)
class Bundle:
    """What a shelf holds. Unlike a widget, it can be made in any thread."""

    content: dict[str, Any]

    @classmethod
    def of_bytes(cls, content: bytes, **description: Any) -> "Bundle":
        return cls({"gzip": gzip.compress(content, 1), **packed(description)})

    @classmethod
    def of(cls, arrays: dict[str, Array], **description: Any) -> "Bundle":
        """`arraysIn` in JS gives the arrays back, flat."""
        content, index = bytearray(), {}
        for name, array in arrays.items():
            index[name] = [array.dtype.name, len(content), array.size]
            content += array.tobytes() + bytes(-array.nbytes % 8)
        return cls.of_bytes(bytes(content), arrays=index, **description)

    @cached_property
    def shelf(self) -> Shelf:
        return Shelf(content=self.content)


def _steered() -> Any:
    """An echo from the kernel would arrive late, and pull a moving slider back."""
    return t.Any(None).tag(sync=True, echo_update=False)


class Pointer(w.Widget):
    """What all views in a page change and follow by themselves, such as the crosshair.

    The state hears of a change once it pauses.
    """

    crosshair, time, over_time, view, threshold = (_steered() for _ in range(5))
    usual_time = t.Float(None, allow_none=True).tag(sync=True)  # shown while `time` is None

    def __init__(self, state: Any) -> None:
        super().__init__()
        for name in ("time", "over_time", "view", "threshold"):
            t.link((state, name), (self, name))
        t.link((state, "crosshair"), (self, "crosshair"), (lambda p: p and list(p), lambda p: p))


class Pointing(anywidget.AnyWidget):
    """A widget whose views follow a pointer."""

    _pointer = t.Unicode().tag(sync=True)

    def __init__(self, pointer: Pointer, css_class: str, **traits: Any) -> None:
        super().__init__(_pointer=pointer.model_id, _dom_classes=[css_class], **traits)


class HelpLine(anywidget.AnyWidget):
    """Shows the tooltip of the control under the mouse or with the focus, in its `meg-nb` box."""

    _esm = script("help")
