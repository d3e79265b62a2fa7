import numpy as np
import pytest

import cosim
from helpers import example, first, scenario


@pytest.mark.slow
def test_with_its_overhead_the_tournament_beats_the_papers_central_scheduler():
    tournament = {"kind": "tournament", "window": 16, "minislot": 0.01}
    changes = {"schedulers": [tournament], "sweep": {"plants.0.count": [30, 50]}}
    thirty, fifty = (r.metrics["uoi"] for r in cosim.run(example("wiener"), changes))
    assert thirty.ci95[1] < 18.0
    assert fifty.ci95[1] < 30.7


@pytest.mark.parametrize(
    ("plant", "count"),
    [
        ("wiener", 5),
        ("wiener", 500),
        ({"kind": "linear", "a": 1, "noise_cov": 1e-18}, 30),
        ({"kind": "tracking", "a": 1.1}, 30),
        ({"kind": "tracking", "a": 1.6}, 6),
    ],
)
def test_the_tournament_needs_no_setting(plant, count):
    table = scenario(plant, ["tournament", "uoi-whittle"], count, 0.95, 2, replications=8)
    distributed, central = (r.metrics["uoi"].mean for r in cosim.run(table, {"warmup": 2000}))
    assert distributed < 1.1 * central


def test_equal_indices_do_not_collide_for_ever():
    steps = {"kind": "discrete", "values": [1], "probabilities": [1]}
    result = first({"kind": "wiener", "noise": steps}, ["tournament"], 40, 1.0, 2)
    assert 40 * result.metrics["delivery_rate"].mean > 1.8


def test_priority_csma_keeps_unstable_plants_below_the_papers_scheme():
    table = scenario({"kind": "tracking", "a": 1.1}, ["priority-csma"], 30, 0.95, 2, slots=4000)
    assert cosim.run(table, {"warmup": 2400})[0].metrics["uoi"].ci95[1] < 28


@pytest.mark.parametrize("kind", ["priority-csma", "tournament"])
def test_a_fleet_recovers_from_a_blackout(kind, tmp_path):
    (tmp_path / "link.csv").write_text(
        "a,b,c,d,e,f,g,h\n"
        + "".join(",".join(["0" if 500 <= slot < 650 else "1"] * 8) + "\n" for slot in range(1500))
    )
    channel = {"kind": "trace", "path": tmp_path / "link.csv", "subchannels": 2}
    sizes = {"slots": 1500, "record": 1500, "warmup": 0, "replications": 1}
    trace = first({"kind": "tracking", "a": 1.1}, [kind], 8, channel=channel, **sizes).recorded
    errors = np.abs(trace["state_0"] - trace["estimate_0"]).max(axis=1)
    assert errors[650] > 1e5
    assert errors[1000:].max() < 30


def test_a_short_window_is_named():
    assert "only 5 of the 8" in " ".join(first("wiener", ["tournament"], 20, 1.0, 8).warnings)
    with pytest.raises(cosim.InputError, match="at least 3 mini-slots"):
        first("wiener", [{"kind": "tournament", "window": 2}], 4)
