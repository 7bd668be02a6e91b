"""The notebooks are stored as a reader should find them. `make notebooks` runs them."""

import json
import re
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent.parent / "notebooks"


@pytest.mark.parametrize("name", sorted(path.name for path in FOLDER.glob("*.ipynb")))
def test_a_notebook_is_executed_in_order_and_is_small_and_clean(name):
    text = (FOLDER / name).read_text("utf-8")
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert len(text) < 300_000
    for output in outputs:
        assert output["output_type"] != "error"
        shown = "".join(output.get("text") or output["data"]["text/plain"])
        assert not re.search(r"Warning|(^|\s)/\w+/", shown)
    for link in re.findall(r"\]\((\.\./[\w./-]+)", text):
        assert (FOLDER / link).exists()
