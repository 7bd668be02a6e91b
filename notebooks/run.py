"""Executes notebooks, and fails on an error or a warning in any of them.

python notebooks/run.py [--save] [notebook ...]
"""

import argparse
import base64
import io
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image
from traitlets.config import Config

HERE = Path(__file__).parent


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:  # for sockets, so that no port is opened
        config = Config(KernelManager={"transport": "ipc", "ip": f"{scratch}/kernel"})
        options = {"timeout": 900, "record_timing": False, "coalesce_streams": True}
        NotebookClient(notebook, config=config, **options).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr" and "Warning" in output.text:
                sys.exit(f"{path.name} warns:\n{output.text}")
    return notebook


def tidy(notebook: nbformat.NotebookNode) -> None:
    """Drops what belongs to this run or this machine, and shrinks the pictures."""
    notebook.metadata.language_info = {"name": "python"}
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not is_transient(output)]
            for data in (output.get("data", {}) for output in cell.outputs):
                if "image/png" in data:
                    data["image/png"] = with_palette(data["image/png"])


def is_transient(output: nbformat.NotebookNode) -> bool:
    """The message of the kernel's build, and what is left of a progress bar."""
    if output.output_type == "stream":
        return output.name == "stderr" or not output.text.strip()
    return "application/vnd.jupyter.widget-view+json" in output.data


def with_palette(png: str) -> str:
    picture, file = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(file, "png")
    return base64.b64encode(file.getvalue()).decode()


def main() -> None:
    parser = argparse.ArgumentParser(description="Execute notebooks.")
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(HERE.glob("*.ipynb")))
    parser.add_argument("--save", action="store_true", help="write the outputs into the files")
    arguments = parser.parse_args()
    for path in arguments.notebooks:
        start = time.perf_counter()
        notebook = execute(path)
        if arguments.save:
            tidy(notebook)
            nbformat.write(notebook, path)
        print(f"{path.name} ran in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
