import json
import os
import sys

import matplotlib
import pytest
from matplotlib import pyplot

import cosim
from helpers import EXAMPLES, SAMPLES, in_subprocess, scenario

matplotlib.use("agg")
UNSTABLE = {"kind": "linear", "a": 1.5}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_a_diverged_run_warns_in_python_and_in_paired():
    table = scenario(UNSTABLE, ["ideal", {"kind": "aoi", "name": "<i>"}], success=0.3, slots=100)
    with pytest.warns(cosim.ResultWarning, match="<i>: diverged") as heard:
        results = cosim.run(table)
    assert heard[0].filename == __file__
    (row,) = results.paired("ideal").query("metric == 'mse'").to_dict("records")
    assert "diverged" in row["warnings"]
    assert repr(results).startswith("scheduler  uoi")
    assert ("&lt;i&gt;" in (page := results._repr_html_()), "<i>" in page) == (True, False)


def test_a_sweep_is_plotted_for_a_paper():
    sweep = {"channel.success": [0.01, 0.1, 0.9, 1], "plants.0.count": [1, 2]}
    results = cosim.run(scenario(UNSTABLE, ["aoi", "round-robin"], slots=100, sweep=sweep))
    left, right = results.plot("mse")
    assert (left.get_xlabel(), left.get_xscale()) == ("Success probability, p", "log")
    assert left.get_ylim() == right.get_ylim()
    marks = [list(line.get_xdata()) for line in left.lines if line.get_marker() == "x"]
    assert marks == [[0.01, 0.1]] * 2


def test_a_scheduler_has_one_colour_everywhere():
    mine = {"kind": "aoi", "name": "mine"}
    bars = cosim.run(scenario("wiener", ["uoi", mine], slots=10)).plot().patches
    table = scenario("wiener", [mine, "aloha", "uoi"], slots=10, sweep={"seed": [0, 1]})
    _, own = pyplot.subplots()
    assert cosim.run(table).plot("age", ax=own) is own
    lines = [matplotlib.colors.to_rgba(line.get_color()) for line in own.lines]
    assert [bar.get_facecolor() for bar in bars] == [lines[2], lines[0]]


@pytest.mark.slow
def test_a_trace_is_plotted_stored_and_reported(tmp_path):
    results = cosim.run(scenario(count=3, slots=50, record=20), out=tmp_path)
    state, _ = results.plot_trace("uoi", terminal=2)
    assert list(state.lines[0].get_ydata()) == list(results[0].recorded["state_0"][:, 2])
    for name in ("results.pdf", "trace.pdf"):
        assert (tmp_path / name).read_bytes().startswith(b"%PDF")
    page = cosim.load_results(tmp_path).report(tmp_path / "page.html").read_text()
    assert page.index("<img") < page.index("<table") < page.index("Recorded slots")


def test_the_notebook_runs(tmp_path):
    cells = json.loads((EXAMPLES / "tour.ipynb").read_text())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    in_subprocess([sys.executable, "-c", code], cwd=tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"uoi.pdf", "report.html"}


def test_the_first_plot_leaves_a_notebooks_backend_interactive(tmp_path):
    (tmp_path / "inline.py").write_text(
        "import matplotlib\nfrom matplotlib.backends.backend_agg import FigureCanvas\n"
        "matplotlib.interactive(True)"
    )
    plot = f"cosim.load_results({str(SAMPLES / 'results-v2.json')!r}).plot()"
    code = f"import cosim, matplotlib; {plot}; print(matplotlib.is_interactive())"
    options = {"cwd": tmp_path, "env": os.environ | {"MPLBACKEND": "module://inline"}}
    assert in_subprocess([sys.executable, "-c", code], **options).stdout == "True\n"
