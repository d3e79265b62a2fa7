import cosim
from helpers import scenario


def test_each_file_is_described_once_and_that_is_stored(tmp_path, capsys):
    (tmp_path / "link.csv").write_text("seq,ok\n0,1\n1,0\n2,1\n3,1\n")
    (tmp_path / "path.csv").write_text("y\n0.5\n0.7\n")
    plant = {"kind": "tracking", "reference": {"kind": "file", "path": tmp_path / "path.csv"}}
    links = [{"kind": "trace", "path": tmp_path / "link.csv"}, {"success": 0.5}]
    table = scenario(plant, ["uoi", "aoi"], channel={"kind": "parallel", "links": links}, slots=20)
    results = cosim.run(table | {"sweep": {"seed": [0, 1]}}, out=tmp_path / "study")
    said = [line for line in capsys.readouterr().err.splitlines() if "cosim: read" in line]
    reference, trace = results.readings
    assert said == [f"cosim: read {reference}", f"cosim: read {trace}"]
    assert all(part in reference for part in ("path.csv", "'y'", "2 rows"))
    assert all(part in trace for part in ("link.csv", "left out: 'seq'", "4 rows, 25% lost"))
    stored = cosim.load_results(tmp_path / "study")
    assert stored.readings == results.readings
    stored.report(tmp_path / "report.html")
    assert "4 rows, 25% lost" in (tmp_path / "report.html").read_text("utf-8")
