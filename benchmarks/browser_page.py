"""docs/performance_explorer.md"""

from benchmarks import browser
from benchmarks.pages import machine, table, write_page

CHANGES = {
    "bare": "A bare 30 × 30 Plotly heat map",
    "display": "Display threshold",
    "crosshair": "Crosshair",
    "time": "A step of the time slider",
    "cortex": "The same, on the cortex",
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

A round trip is the time from changing a control until the new map is on the screen. The curves
under the map follow later. Times are medians. The last column is the most that the kernel sent for one
change, the curves included. The first row updates a minimal Plotly figure through the kernel, for comparison.

{table(["Change", "Round trip", "Relative to the heat map", "Sent"], rows)}

The browser paints the slices, the mosaic, the cortex and the glass brain by itself. So the threshold, the crosshair
and the time need no kernel, and work even while it is busy. The 3-D view is drawn by way of the kernel.
A new index or covariance needs a scan. Choosing c0 needs five, each with its own eigendecomposition and its own product with the lead field, and these set
that row's floor ([the kernel's times](performance.md#scans-and-permutations)). A small loading makes it slower, since more voxels then need double precision.

Opening the explorer sends {trips["first view"] / 1e6:.1f} MB, with the MRI and one copy of Plotly's script for all figures.
After 75, 150, 225 and 300 random changes, the Python process holds
{", ".join(f"{size / 1e6:.0f}" for size in resident)} MB.
""",
    )
