"""Runs the notebooks with shortened budgets, or in full with ``--save``, which keeps their outputs."""

import argparse
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

BARS = ("Output()", "")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("paths", nargs="*", type=Path, default=sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb")))
parser.add_argument("--save", action="store_true")
options = parser.parse_args()

for path in options.paths:
    notebook = nbformat.read(path, as_version=4)
    (parameters,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", []))
    if not options.save:
        parameters.source += "\nseconds /= 5"
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=900, record_timing=False)
        client.execute(cwd=folder)
        if left := [file.name for file in Path(folder).iterdir()]:
            raise SystemExit(f"{path.name} left files behind: {left}")
    if options.save:
        # Progress bars are live widgets, and warnings begin with a path of this machine.
        notebook.metadata.pop("widgets", None)
        for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
            cell.outputs = [output for output in cell.outputs if output.get("data", {}).get("text/plain") not in BARS]
            for output in (output for output in cell.outputs if "text" in output):
                output.text = re.sub(r"^/\S+\.py:\d+: |(?<=^Writing )/\S+/", "", output.text, flags=re.MULTILINE)
        nbformat.write(notebook, path)
    print(f"Ran {path.name}.", flush=True)
