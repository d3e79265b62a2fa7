import itertools

import numpy as np
import pytest

import cosim
from channels.solvers.ages import exact_age_costs, relax_ages
from channels.solvers.optimum import optimum_of
from cosim.scenario.points import single_point
from helpers import assert_near, example, first, scenario, strict_json

SEEING = {"kind": "fleet-optimal", "sees": "errors"}


def fleet_of(table):
    return single_point(cosim.load(table), "a test").fleet


def scalars(poles, success, schedulers=("fleet-optimal",), **keys):
    plants = [{"kind": "linear", "a": a} for a in poles]
    return scenario(schedulers=schedulers, success=success, **keys) | {"plants": plants}


def random_fleet(rng, count, controlled):
    plants = []
    for _ in range(count):
        a = rng.normal(size=(2, 2))
        a *= rng.uniform(0.6, 1.15) / np.abs(np.linalg.eigvals(a)).max()
        plant = {"kind": "linear", "a": a.tolist()}
        if controlled:
            plant |= {"b": rng.normal(size=(2, 1)).tolist(), "cost": {"q": np.eye(2), "r": 1}}
        if rng.random() < 0.5:
            plant["sensor"] = {"kind": "kalman", "c": [[1, rng.normal()]], "noise_cov": 1}
        plants.append(plant)
    keys = {"success": rng.uniform(0.7, 1, count).tolist(), "subchannels": 1 + (count > 3)}
    return scenario(**keys, measure=str(rng.choice(["before", "after"]))) | {"plants": plants}


def test_the_optimum_of_ages_meets_the_reference():
    table = scalars([0.9, 1.05, 1.15], [0.8, 0.9, 0.95], ["fleet-optimal", "aoi"])
    optimal, oldest = cosim.run(table)
    limit = oldest.limits["uoi"]
    assert limit.lower == pytest.approx(2.3560, rel=1e-3)
    assert (limit.source, limit.grid_error < 1e-3) == ("ages only: exact optimum", True)
    assert_near(optimal.metrics["mse"], 2.3560)


def test_the_optimum_of_errors_meets_the_reference_and_is_the_bound_shown():
    changes = {"plants.0.count": 2, "channel.subchannels": 1, "schedulers": [SEEING, "uoi-whittle"]}
    for result in cosim.run(example("wiener"), changes):
        assert result.bounds.lower == pytest.approx(7.749, rel=0.002)
        assert result.bounds.source == "exact optimum"
        assert_near(result.metrics["uoi"], 7.749)


def test_the_optimum_of_errors_minimizes_a_control_cost():
    plant = {"kind": "linear", "a": 1.1, "b": 1, "cost": {"q": 1, "r": 2}}
    optimal, other = cosim.run(scenario(plant, [SEEING, "voi"], 2, [0.7, 0.9]))
    assert_near(optimal.metrics["control_cost"], optimal.limits["control_cost"].lower)
    assert other.minus(optimal)["control_cost"].ci95[1] > 0


@pytest.mark.parametrize("seed", range(8))
def test_random_fleets_run_at_their_optimum_which_lies_above_the_bound(seed):
    table = random_fleet(np.random.default_rng(seed), 2 + seed % 3, controlled=seed % 2)
    metric, fleet = ("uoi", "control_cost")[seed % 2], fleet_of(table)
    optimal, whittle = cosim.run(table, {"schedulers": ["fleet-optimal", "age-whittle"]})
    best = optimal.limits[metric].lower
    assert_near(optimal.metrics[metric], best)
    assert relax_ages(exact_age_costs(fleet, metric), fleet.subchannels)[0] <= best * (1 + 1e-4)
    assert whittle.minus(optimal)[metric].mean < 0.03 * best


def test_the_age_index_and_bound_of_random_walks_have_their_closed_forms():
    entries = exact_age_costs(fleet_of(scenario(count=50, success=0.8)), "uoi")
    age = np.arange(1, 100)
    np.testing.assert_allclose(entries[0].index[0, age], 0.8 * age * (age + 1.5) / 2)
    lossless = exact_age_costs(fleet_of(scenario(count=50)), "uoi")
    assert relax_ages(lossless, 1)[0] == pytest.approx(25.5)


def test_a_stable_plant_on_a_dead_link_costs_its_variance():
    found = optimum_of(fleet_of(scalars([0.5, 0.0], [0, 1])), "mse", "ages")
    assert found.mean == pytest.approx((4 / 3 + 1) / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (scenario("wiener", ["fleet-optimal"], 9), "past its limit"),
        (scenario("wiener", ["fleet-optimal"], 10**5), "limited to 12 terminals"),
        (scenario("wiener", [SEEING], 4), "limited to 3 terminals"),
        (scenario("cartpole", ["age-whittle"], 2), "needs linear plants"),
        (
            scenario("wiener", ["fleet-optimal"], 2, channel={"kind": "bernoulli", "delay": 1}),
            "delay",
        ),
    ],
)
def test_what_cannot_be_solved_is_refused(table, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(table)


def test_the_search_finds_the_published_schedule(cli):
    best = strict_json(cli("periodic", example("lqg"), "--max-period", 7, "--json").out)
    assert best["total"] == pytest.approx(380.4944, abs=1e-4)
    assert cosim.best_periodic(example("lqg"), max_period=4).total == pytest.approx(385.9708)
    assert "sequence = [" in cli("periodic", example("lqg")).out
    assert "from 1 to" in cli("periodic", example("lqg"), "--max-period", 40).err


@pytest.mark.parametrize("subchannels", [1, 2])
def test_no_short_schedule_has_a_lower_exact_cost_than_the_one_found(subchannels):
    table = scalars([0.5, 1.0, 1.3], [0.9, 0.6, 0.8], subchannels=subchannels, slots=10, warmup=0)
    best = cosim.best_periodic(table, max_period=3)
    turns = list(map(list, itertools.combinations(range(3), subchannels)))
    every = [best.sequence, *(s for n in (2, 3) for s in itertools.product(turns, repeat=n))]
    schedulers = [{"kind": "periodic", "sequence": s, "name": str(n)} for n, s in enumerate(every)]
    costs = [r.exact.get("mse", np.inf) for r in cosim.run(table, {"schedulers": schedulers})]
    assert [costs[0], min(costs)] == pytest.approx([best.mean] * 2)


@pytest.mark.parametrize(("count", "bound"), [(10, 8.43), (30, 14.00), (50, 21.31)])
def test_prices_by_urgency_meet_the_independent_implementation(count, bound):
    changes = {"plants.0.count": count, "schedulers": ["uoi"], "slots": 500}
    found = cosim.run(example("wiener"), changes)[0].bounds
    assert (found.lower, found.source) == (pytest.approx(bound, rel=0.004), "prices by urgency")


def test_only_schedulers_that_see_only_ages_get_that_bound():
    assert first("wiener", ["round-robin"], 20).limits["uoi"].lower == pytest.approx(10.5)
    assert first("wiener", ["uoi"], 20).limits == {}
