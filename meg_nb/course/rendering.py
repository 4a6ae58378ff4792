"""Run a notebook, and write it as a page that needs no kernel."""

from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
import plotly.io
from nbclient import NotebookClient
from nbconvert import HTMLExporter

from meg_nb.support.files import replacing

_PLOTLY = "application/vnd.plotly.v1+json"
_WIDGET = "application/vnd.jupyter.widget-view+json"


def render(source: Path, page: Path) -> None:
    """A widget leaves its still picture. Files that the notebook writes are thrown away."""
    notebook = nbformat.read(source, as_version=4)
    with TemporaryDirectory() as scratch:
        NotebookClient(notebook, timeout=600, store_widget_state=False).execute(cwd=scratch)
    has_script = False
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            shown = output.get("data", {})
            if shown.pop(_WIDGET, None) and "text/html" not in shown:  # a progress bar
                shown["text/plain"] = ""
            if _PLOTLY in shown:
                html = plotly.io.to_html(
                    shown[_PLOTLY], include_plotlyjs=not has_script, full_html=False, validate=False
                )
                output["data"], has_script = {"text/html": html}, True
    # RequireJS would capture Plotly's script, and nothing else here needs it.
    exporter = HTMLExporter(require_js_url="")
    html = exporter.from_notebook_node(notebook, {"metadata": {"name": source.stem}})[0]
    with replacing(page) as scratch_page:
        scratch_page.write_text(html, encoding="utf-8")
