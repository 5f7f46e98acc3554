"""Run the notebooks top to bottom, from an empty folder. With --save, store their outputs."""

import argparse
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("notebooks", nargs="*", type=Path)
parser.add_argument("--save", action="store_true")
args = parser.parse_args()

for path in args.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=600, record_timing=False).execute(cwd=folder)
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    if args.save:
        nbformat.write(notebook, path)
