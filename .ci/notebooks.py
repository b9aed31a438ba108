"""Execute the notebooks with this interpreter, and fail on any error or warning.

`python .ci/notebooks.py [--save] [notebook ...]`. Only `--save` writes anything: it refreshes the stored outputs.
"""

import argparse
import os
import pathlib
import sys
import tempfile

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

FOLDER = pathlib.Path(__file__).resolve().parent.parent / "notebooks"


def execute(notebook: nbformat.NotebookNode) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        address = {"transport": "ipc", "ip": f"{scratch}/kernel"} if os.name == "posix" else {"ip": "127.0.0.1"}
        # With no folders to search, the only kernel is ipykernel's own, which is this interpreter.
        manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **address)
        client = NotebookClient(notebook, manager, timeout=600, record_timing=False, coalesce_streams=True)
        client.execute(cwd=scratch, cleanup_kc=True)


def warnings_in(notebook: nbformat.NotebookNode) -> list[str]:
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return [output.text for output in outputs if output.get("name") == "stderr" and "Warning" in output.text]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=pathlib.Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--save", action="store_true")
    options = parser.parse_args()
    has_failed = not options.notebooks
    for path in options.notebooks:
        notebook = nbformat.read(path, as_version=4)
        try:
            execute(notebook)
            faults = warnings_in(notebook)
        except CellExecutionError as error:
            faults = [str(error)]
        print(f"{path.name}: {'FAILED' if faults else 'ok'}", *faults, sep="\n", flush=True)
        has_failed |= bool(faults)
        if options.save and not faults:
            notebook.metadata.language_info = {"name": "python"}
            nbformat.write(notebook, path)
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
