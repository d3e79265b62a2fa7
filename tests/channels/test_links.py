import itertools

import numpy as np
import pytest

import cosim
from helpers import assert_near, first, recorded, scenario

BURSTY = {"kind": "gilbert-elliott", "good_to_bad": 0.05, "bad_to_good": 0.25}


def test_each_terminal_gets_its_own_success_probability():
    result = first(count=3, subchannels=3, success={"from": 0.2, "to": 0.8}, replications=256)
    np.testing.assert_allclose(result.per_terminal["delivery_rate"], [0.2, 0.5, 0.8], atol=0.003)


def test_rayleigh_matches_drawing_the_fading():
    gains = np.random.default_rng(0).exponential(size=10**6)
    success = np.mean(np.log2(1 + 10**0.6 * gains) >= 1.5)
    result = first(channel={"kind": "rayleigh", "snr_db": 6, "rate": 1.5})
    assert_near(result.metrics["delivery_rate"], success, reference_error=0.003)


def test_gilbert_elliott_loss_rate_and_age():
    mixed = first(channel=BURSTY | {"success_good": 0.9, "success_bad": 0.3}, replications=256)
    assert_near(mixed.metrics["delivery_rate"], (0.25 * 0.9 + 0.05 * 0.3) / 0.3)
    assert_near(first(channel=BURSTY, replications=256).metrics["age"], 1 + (0.05 / 0.3) / 0.25)


def test_gilbert_elliott_burst_length():
    delivered = recorded(count=20, slots=5000, channel=BURSTY | {"subchannels": 20})["delivered"]
    bursts = [
        len(list(run)) for link in delivered.T for ok, run in itertools.groupby(link) if not ok
    ]
    assert abs(np.mean(bursts) - 4) < 4 * np.std(bursts) / len(bursts) ** 0.5


@pytest.fixture
def trace(tmp_path):
    def channel(text, **keys):
        (tmp_path / "trace.csv").write_text(text)
        return {"kind": "trace", "path": tmp_path / "trace.csv", **keys}

    return channel


def test_a_trace_is_replayed_row_by_row_and_repeats_with_a_warning(trace):
    channel = trace("a,b\n1,0\n0,0\n1,1\n", subchannels=2)
    result = first(count=2, channel=channel, slots=6, warmup=0, record=6)
    assert result.recorded["delivered"].tolist() == [[1, 0], [0, 0], [1, 1]] * 2
    assert any("repeat" in text for text in result.warnings)


def test_terminals_that_share_a_column_enter_it_at_different_rows(trace):
    delivered = recorded(count=2, slots=4, channel=trace("1\n1\n0\n0\n", subchannels=2))[
        "delivered"
    ]
    assert delivered.T.tolist() == [[1, 1, 0, 0], [0, 0, 1, 1]]


def test_a_random_offset_makes_replications_differ(trace):
    channel = trace("1\n" * 50 + "0\n" * 50, offset="random")
    result = first(channel=channel, slots=10, warmup=0, replications=512)
    assert result.metrics["delivery_rate"].half_width > 0
    assert_near(result.metrics["delivery_rate"], 0.5)


@pytest.mark.slow
def test_measured_delays_are_rounded_up_to_slots(trace):
    channel = trace("ms\n0.3\n0.05\nlost\n0.11\n0\nlost\n", slot_duration=0.1)
    # Sent in slots 0, 1, 3, 4; they arrive in slots 3, 2, 5, 4, and those from 0 and 3 are stale.
    ages = recorded(channel=channel, slots=7)["age"][:, 0]
    assert ages.tolist() == [1, 2, 3, 2, 3, 1, 2]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("a,b,c\n1,1,1\n", {}, "3 columns for 2 terminals"),
        ("a\n1\n15.2\n", {}, "row 3.*slot_duration"),
        ("a\n1\n-3\n", {"slot_duration": 1}, "row 3.*0 or more"),
        ("a\n15000\n", {"slot_duration": 1}, "past the limit"),
        ("a\n1\n", {"at_end": "refuse"}, "needs 2,200 rows"),
        ("a\n1\n", {"slot_duration": 1, "delay": 2}, "gives the delays already"),
    ],
)
def test_a_trace_that_does_not_fit_is_refused(trace, text, keys, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(scenario(count=2, channel=trace(text, **keys)))
