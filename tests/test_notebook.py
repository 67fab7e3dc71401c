"""The example notebook, in a real kernel."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[1] / "sql_examples" / "notebook.ipynb"
SLOW_FIT = """
import time

def slowly():
    yield trips.limit(5).df()
    time.sleep(2.5)

duckcube.fit(slowly());
"""


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    folder = tmp_path_factory.mktemp("notebook")
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(SLOW_FIT))
    client = NotebookClient(notebook, timeout=120, resources={"metadata": {"path": str(folder)}})
    process, updates = client.process_message, []

    def record(message, *arguments):
        if message["msg_type"] == "update_display_data":
            updates.append(message["content"]["data"].get("text/html"))
        return process(message, *arguments)

    client.process_message = record
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PLOOMBER_STATS_ENABLED", "false")
        patch.setenv("PLOOMBER_VERSION_CHECK_DISABLED", "true")
        for name in ("PLOOMBER_HOME_DIR", "IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
            patch.setenv(name, str(folder))
        patch.delenv("MPLBACKEND", raising=False)
        client.execute()
    notebook.cells[-1].metadata["updates"] = updates
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def shown(cells, code, kind):
    (cell,) = (cell for cell in cells if code in cell.source)
    return "".join(output.get("data", output).get(kind, "") for output in cell.outputs)


def test_no_outputs_are_stored():
    assert not any(cell.get("outputs") for cell in nbformat.read(NOTEBOOK, as_version=4).cells)


def test_python_cells(cells):
    assert "100,000 rows" in shown(cells, "cube = ", "text/html")
    estimate, exact = map(int, re.findall(r"\d+", shown(cells, "estimate = ", "text").replace(",", "")))
    assert estimate == pytest.approx(exact, rel=0.03)
    assert shown(cells, 'plot("day"', "image/png") and shown(cells, 'plot("km"', "image/png")
    assert not [output for cell in cells for output in cell.outputs if output.get("name") == "stderr"]


def test_sql_cells(cells):
    assert "<td>100000.0</td>" in shown(cells, "approx_count(", "text/html")
    assert "<td>airport</td>" in shown(cells, "approx_query(", "text/html")


def test_the_queries_are_answered_and_audited(cells):
    assert "fare_low" in shown(cells, "cube.query(", "text/html")
    rows = re.findall(
        r"<td>SELECT.*</td>\s*<td>(.*)</td>\s*<td>(.*)</td>", shown(cells, "audit = ", "text/html")
    )
    assert len(rows) == 2 and all(float(error) < min(0.02, float(sample)) for error, sample in rows)


def test_a_long_fit_shows_a_bar_and_takes_it_away(cells):
    assert any("reading" in frame for frame in cells[-1].metadata["updates"])
    assert shown(cells, "slowly", "text/html") == ""
