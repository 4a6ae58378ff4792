"""The explorer as a page of its own, for `meg-nb explore`."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import webbrowser
from collections import deque
from collections.abc import Iterable
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import nbformat

from meg_nb.settings.work.recent import session

_ADDRESS = re.compile(r"http://127\.0\.0\.1:\d+/\?token=\w+")


def write_notebook(folder: Path, file: Path | None) -> Path:
    """Its kernel works in the user's folder, so that what they save outlasts `folder`."""
    argument = "" if file is None else repr(str(file))
    source = (
        f"import os\nimport meg_nb as mn\n\nos.chdir({str(Path.cwd())!r})\nmn.explore({argument})"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    notebook.metadata.title = "meg_nb"
    nbformat.write(notebook, folder / "explore.ipynb")
    return folder / "explore.ipynb"


def _own_kernel(folder: Path) -> dict[str, str]:
    """An environment in which "python3" is this Python, whatever kernels the user has set up."""
    from ipykernel.kernelspec import write_kernel_spec

    write_kernel_spec(folder / "kernels" / "python3")
    paths = filter(None, [str(folder), os.environ.get("JUPYTER_PATH")])
    # With a token of its own making, Voilà prints it.
    inherited = {name: v for name, v in os.environ.items() if not name.startswith("JUPYTER_TOKEN")}
    return inherited | {"JUPYTER_PATH": os.pathsep.join(paths)}


def _write_template(folder: Path) -> None:
    """Where Voilà looks for one, since `folder` is on JUPYTER_PATH."""
    template = folder / "voila" / "templates" / "meg_nb"
    template.mkdir(parents=True)
    (template / "conf.json").write_text('{"base_template": "lab"}', encoding="utf-8")
    (template / "index.html.j2").write_bytes((files(__package__) / "page.html.j2").read_bytes())


def _announce(address: str, folder: Path, browser: bool) -> None:
    print(f"The explorer is at {address}\nPress Ctrl+C here to stop it.", flush=True)
    if browser:
        # Through a private file, since other users could read the token in a command line.
        page = folder / "open.html"
        page.write_text(f'<meta http-equiv="refresh" content="0;url={address}">', encoding="utf-8")
        threading.Thread(target=webbrowser.open, args=[page.as_uri()], daemon=True).start()


def _follow(log: Iterable[str], folder: Path, browser: bool) -> str:
    """Until the server ends; returns its last words."""
    last: deque[str] = deque(maxlen=20)
    announced = False
    for line in log:
        if not announced and (address := _ADDRESS.search(line)):
            announced = True
            _announce(address[0], folder, browser)
        last.append(line)
    return "".join(last)


def _run(folder: Path, file: Path | None, variables: dict[str, str], browser: bool) -> None:
    _write_template(folder)
    with subprocess.Popen(
        [sys.executable, "-m", f"{__package__}.voila_app", str(write_notebook(folder, file))],
        cwd=folder,
        env=_own_kernel(folder) | variables,
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        errors="replace",
    ) as server:
        usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            last_words = _follow(server.stderr or [], folder, browser)
        except KeyboardInterrupt:
            server.terminate()
            server.communicate()
            return
        finally:
            signal.signal(signal.SIGTERM, usual)
    if server.returncode:
        raise OSError(f"The explorer's server stopped:\n{last_words}")


def serve(file: Path | None, browser: bool = True) -> int:
    """Serve the explorer to this computer alone, behind a token, until it is interrupted."""
    file = None if file is None else file.expanduser().absolute()
    if file is not None and not file.exists():
        raise FileNotFoundError(f"{file} does not exist. Check the name and the working folder.")
    if find_spec("voila") is None:
        raise OSError("This needs Voilà: python -m pip install voila")
    scratch = tempfile.TemporaryDirectory(prefix="meg_nb-", ignore_cleanup_errors=True)
    with scratch as name, session(file) as variables:
        _run(Path(name), file, variables, browser)
    return 0
