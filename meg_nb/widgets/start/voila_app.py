"""Voilà, as `meg-nb explore` runs it: python -m meg_nb.widgets.start.voila_app NOTEBOOK."""

import asyncio
import os
import signal
import sys
import threading
from typing import Any

from traitlets.config import Config
from voila.app import Voila
from voila.shutdown_kernel_handler import VoilaShutdownKernelHandler

_TO_SAVE = 2  # seconds that a closed page's kernel has, to save the last change
_ABANDONED = 60  # seconds without a page, after which a kernel is stopped


def _set_xsrf_cookie(request: Any, *_: Any, **__: Any) -> None:
    """A page that closes asks for its kernel to be stopped, and is refused without this cookie."""
    request.xsrf_token  # noqa: B018  (reading it sets the cookie)


_SETTINGS = {
    "Voila": {
        "ip": "127.0.0.1",
        "auto_token": True,
        "open_browser": False,  # Voilà's own way leaves the token out
        "tornado_settings": {"allow_remote_access": False},
    },
    "VoilaConfiguration": {
        "template": "meg_nb",
        "show_tracebacks": True,
        "prelaunch_hook": _set_xsrf_cookie,
        "extension_allowlist": [
            "anywidget",
            "@jupyter-widgets/jupyterlab-manager",
            "@voila-dashboards/widgets-manager8",
        ],
    },
    # For a page that could not say that it closed: it crashed, or was still loading.
    "MappingKernelManager": {"cull_idle_timeout": _ABANDONED, "cull_interval": _ABANDONED // 4},
    # A new kernel would know nothing of the page's widgets, and the page would not notice.
    "KernelRestarter": {"restart_limit": 0},
}


class _UnhurriedShutdown(VoilaShutdownKernelHandler):
    async def post(self, kernel_id: str) -> None:
        await asyncio.sleep(_TO_SAVE)
        await super().post(kernel_id)


class PrivateVoila(Voila):
    def init_handlers(self) -> list[tuple[Any, ...]]:
        return [
            (path, _UnhurriedShutdown if handler is VoilaShutdownKernelHandler else handler, *rest)
            for path, handler, *rest in super().init_handlers()
        ]

    def load_config_file(self, *_: Any, **__: Any) -> None:
        """None is read: a voila.json could take the token away, or open the server to others."""


def _end_with_parent() -> None:
    """The command holds our input open for as long as it lives, however it ends."""
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    PrivateVoila.launch_instance(config=Config(_SETTINGS))
