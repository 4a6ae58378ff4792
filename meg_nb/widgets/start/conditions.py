"""A record's conditions: their counts, whether each is wanted, and what it is to be called."""

from collections.abc import Mapping
from typing import Any

import anywidget
import traitlets as t

from meg_nb.widgets.kit.scripted_widget import script


class Conditions(anywidget.AnyWidget):
    """One widget, since a record can have hundreds."""

    _esm = script("conditions")
    counts: t.List[list[Any]] = t.List().tag(sync=True)  # of [event, how often]
    chosen: t.List[str] = t.List().tag(sync=True)
    names = t.Dict().tag(sync=True)

    def __init__(self) -> None:
        super().__init__(_dom_classes=["meg-conditions"])
        # Messages keep their order; a trait's change can be overtaken by a click on Open.
        self.on_msg(self._edited)

    def _edited(self, _: Any, message: dict[str, Any], __: Any) -> None:
        self.chosen, self.names = message["chosen"], message["names"]

    def offer(self, counts: Mapping[str, int]) -> None:
        order = sorted(counts, key=lambda event: (event.isdecimal() and int(event), event))
        with self.hold_sync():
            self.chosen, self.names = order, {}
            self.counts = [[event, counts[event]] for event in order]

    def event_id(self) -> Any:
        """As `load` takes it; None for all events under their own names."""
        if not self.chosen:
            raise ValueError("Tick at least one condition, or choose other events.")
        as_codes = all(event.isdecimal() and event == str(int(event)) for event in self.chosen)
        events: dict[str, list[Any]] = {}
        for event in self.chosen:
            name = self.names.get(event, "").strip() or event
            events.setdefault(name, []).append(int(event) if as_codes else event)
        if any(list(map(str, codes)) != [name] for name, codes in events.items()):
            return {name: codes if codes[1:] else codes[0] for name, codes in events.items()}
        return None if len(events) == len(self.counts) else [one[0] for one in events.values()]
