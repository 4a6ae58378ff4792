"""Closing a widget that is no longer needed."""

from typing import Any

import ipywidgets as w

from meg_nb.widgets.kit.scripted_widget import Shelf


def close_all(owner: w.Widget) -> None:
    """With every widget that it holds, shown or not: one left open would keep the recording."""
    waiting: list[Any] = [owner]
    seen: dict[int, Any] = {}
    while waiting:
        if id(one := waiting.pop()) in seen:
            continue
        seen[id(one)] = one
        if isinstance(one, list | tuple | dict):
            waiting += one.values() if isinstance(one, dict) else one
        elif isinstance(one, w.Widget) or type(one).__module__.startswith("meg_nb.widgets."):
            waiting += getattr(one, "__dict__", {}).values()
    for one in seen.values():
        if isinstance(one, w.Widget) and not isinstance(one, Shelf):  # explorers share those
            one.close()
