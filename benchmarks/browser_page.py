"""docs/performance_explorer.md"""

from benchmarks import browser
from benchmarks.pages import machine, table, write_page

CHANGES = {
    "bare": "A bare 30 × 30 Plotly heat map",
    "display": "Display threshold",
    "index": "Index",
    "covariance": "Covariance without c0",
    "search": "Covariance with c0 chosen among five",
}


def write() -> None:
    trips, resident = browser.round_trips(), browser.memory()
    rows = []
    for name, label in CHANGES.items():
        seconds, size = trips[name]
        ratio = seconds / trips["bare"][0]
        rows.append([label, f"{1000 * seconds:.0f} ms", f"{ratio:.1f}×", f"{size / 1e3:.0f} kB"])
    write_page(
        "performance_explorer.md",
        "browser",
        f"""# Performance of the explorer

`python -m benchmarks browser` drives JupyterLab in Chromium, without a graphics card, on the sample
recording with a 7 mm grid. Browser and kernel share {machine()}.

A round trip is the time from changing a control, through the kernel, until the slices are redrawn.
The curves under them are drawn afterwards. Times are medians. The last column is the most that the
kernel sent for one change, the curves included. The first row updates a minimal figure, for
comparison.

{table(["Change", "Round trip", "Relative to the heat map", "Sent"], rows)}

A new display threshold needs no new map. What it costs beyond the bare heat map is mostly Plotly laying
out three slices, with their axes and MRI, in place of one.

Plotly's 5 MB script is shared by all figures; the first view sends {trips["scripts"]} copy of it.
After 100, 200, 300, 400 and 500 random changes, the Python process holds
{", ".join(f"{size / 1e6:.0f}" for size in resident)} MB.
""",
    )
