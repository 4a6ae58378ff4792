"""The kernel's side of the Save buttons."""

from collections.abc import Callable
from typing import Any

from meg_nb.plots.paper.saving import figure_bytes
from meg_nb.plots.style import Spec
from meg_nb.widgets.kit.jobs import Job, Lane, event_loop

_DRAWING = Lane()  # Matplotlib's settings are the whole process's


def answer_saves(widget: Any, spec: Callable[[], Spec | None], name: Callable[[], str]) -> None:
    """Draw `spec()` in a thread, and send the file to the view that asked for it."""

    def heard(_: Any, message: dict[str, Any], __: Any) -> None:
        if message["event"] != "save":
            return
        reply = {"asker": message["asker"], "name": f"meg_nb_{name()}.{message['format']}"}
        job = Job(lambda _: figure_bytes(spec(), message["format"]), _DRAWING)

        def send() -> None:
            try:
                widget.send(reply, [job.result()])
            except Exception as error:  # noqa: BLE001  (on the loop, nobody else would see it)
                widget.send(reply | {"error": f"Not saved: {error}"})

        if (loop := event_loop()) is None:
            job.run()
            send()
        else:
            job.start(loop, send)

    widget.on_msg(heard)
