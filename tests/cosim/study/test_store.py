import errno
import os
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest

import cosim
from cosim.study import workers
from helpers import SAMPLES, assert_identical, command, needs_posix, scenario

STUDY = scenario("wiener", ["uoi", "aoi"], 2000, 0.8, 200, slots=50, warmup=0, replications=12)


@pytest.fixture
def simulated(monkeypatch):
    jobs, submit = [], workers.LocalWorkers.submit
    monkeypatch.setattr(
        workers.LocalWorkers,
        "submit",
        lambda pool, job, *rest: jobs.append(job) or submit(pool, job, *rest),
    )
    return jobs


def contents(folder):
    return {
        path: path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and path.name != ".lock"
    }


def wait_for_a_block(folder, process):
    deadline = time.monotonic() + 200
    while not list(folder.glob("blocks/*.npz")):
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.01)


@needs_posix
@pytest.mark.parametrize("signal_name", ["SIGKILL", "SIGINT"])
def test_a_stopped_run_holds_its_folder_and_then_resumes_bit_for_bit(
    signal_name, toml, tmp_path, simulated
):
    stop = getattr(signal, signal_name)
    path, out = toml(STUDY | {"slots": 1500, "replications": 48}), tmp_path / "out"
    arguments = command("run", path, "--out", out, "--workers", 1)
    default_interrupt = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(
        arguments, stderr=subprocess.PIPE, text=True, **default_interrupt
    ) as process:
        wait_for_a_block(out, process)
        process.send_signal(signal.SIGSTOP)
        with pytest.raises(cosim.InputError, match="in use by another run"):
            cosim.run(path, out=out)
        process.send_signal(stop)
        process.send_signal(signal.SIGCONT)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == (130 if stop == signal.SIGINT else -stop)
    kept = len(list(out.glob("blocks/*.npz")))
    resumed = cosim.run(path, out=out)
    assert 0 < len(simulated) == 24 - kept < 24
    assert_identical(resumed, cosim.run(path))
    assert_identical(resumed, cosim.load_results(out))


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:900] + bytes([b[900] ^ 1]) + b[901:]],
)
def test_a_damaged_block_alone_is_recomputed(damage, tmp_path, simulated):
    clean = cosim.run(STUDY, out=tmp_path)
    block = next(tmp_path.glob("blocks/*-1-4.npz"))
    block.write_bytes(damage(block.read_bytes()))
    simulated.clear()
    assert_identical(cosim.run(STUDY, out=tmp_path), clean)
    assert [job.block for job in simulated] == [1]


def test_a_full_disk_gives_a_message_and_keeps_finished_blocks(tmp_path, monkeypatch, simulated):
    def full_after_two_blocks(_):
        if len(list(tmp_path.glob("blocks/*.npz"))) >= 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_after_two_blocks)
        with pytest.raises(cosim.InputError, match=r"No space left.*free some space"):
            cosim.run(STUDY, out=tmp_path)
    assert len(list(tmp_path.glob("blocks/*"))) == 2
    simulated.clear()
    cosim.run(STUDY, out=tmp_path)
    assert len(simulated) == 4


def test_an_unwritable_folder_is_refused_before_any_work(tmp_path, simulated):
    (tmp_path / "file").touch()
    with pytest.raises(cosim.InputError, match="cannot write"):
        cosim.run(STUDY, out=tmp_path / "file" / "out")
    assert simulated == []


@pytest.mark.parametrize("changed", ["seed", "trace", "policy", "code"])
def test_a_different_study_never_touches_the_folder(changed, tmp_path, toml):
    module = f"penalty_for_{changed}"
    (tmp_path / "link.csv").write_text("1\n0\n")
    (tmp_path / f"{module}.py").write_text("def delta(error):\n    return error**2\n")
    shutil.copy(SAMPLES / "policy-v1.safetensors", tmp_path / "policy")
    plant = {
        "kind": "cartpole",
        "controller": {"kind": "mlp", "path": "policy"},
        "penalty": f"{module}:delta",
    }
    path = toml(scenario(plant, channel={"kind": "trace", "path": "link.csv"}, slots=20))
    cosim.run(path, out=tmp_path / "out")
    cosim.run(path, out=tmp_path / "out")
    before = contents(tmp_path / "out")
    edits = {
        "trace": ("link.csv", b"0\n1\n"),
        "code": (f"{module}.py", b"def delta(error):\n    return error**4\n"),
    }
    policy = (tmp_path / "policy").read_bytes()
    name, content = edits.get(
        changed, ("policy", policy[:-4] + bytes(4) if changed == "policy" else policy)
    )
    (tmp_path / name).write_bytes(content)
    key = {"seed": "seed was 0", "trace": "channel.path", "code": "plants.0.penalty"}.get(changed)
    with pytest.raises(cosim.InputError, match=f"study: {key or 'plants.0.controller.path'}"):
        cosim.run(path, {"seed": int(changed == "seed")}, out=tmp_path / "out")
    assert contents(tmp_path / "out") == before


def test_someone_elses_results_are_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(cosim.InputError, match="not from this study"):
        cosim.run(STUDY, out=tmp_path)
    assert contents(tmp_path) == {tmp_path / "results.csv": b"mine"}


def test_results_of_format_1_still_open_whole():
    results = cosim.load_results(SAMPLES / "study-v1")
    assert results.to_dataframe().query("scheduler == 'turns' and metric == 'age'")[
        "mean"
    ].tolist() == [1.5, 2.5]
    assert len(results.trace()) == 2 * 2 * (2 + 4)
    assert results.replications().replication.max() == results.terminals().terminal.max() == 3
    assert results[0].bounds.lower > 0


@pytest.mark.parametrize("sample", ["study-v1", "study-v2"])
def test_a_study_of_an_older_engine_is_refused_by_cause_and_left_untouched(tmp_path, sample):
    shutil.copytree(SAMPLES / sample, tmp_path / "study")
    before = contents(tmp_path / "study")
    with pytest.raises(cosim.InputError, match="from a release that computes other numbers"):
        cosim.run(SAMPLES / "scenario-v1.toml", out=tmp_path / "study")
    assert contents(tmp_path / "study") == before


def test_a_scenario_of_format_1_still_gives_its_stored_numbers():
    stored = cosim.load_results(SAMPLES / "study-v1")
    for old, new in zip(stored, cosim.run(SAMPLES / "scenario-v1.toml"), strict=True):
        for name, sample in old.samples.items():
            np.testing.assert_allclose(sample, new.samples[name], rtol=1e-9)


@pytest.mark.slow
def test_a_study_of_this_engine_resumes(tmp_path, simulated):
    """If the numbers or the fingerprint change, raise ENGINE_REVISION and renew this sample."""
    shutil.copytree(SAMPLES / "study-current", tmp_path / "study")
    stored = cosim.run(SAMPLES / "scenario-v1.toml", out=tmp_path / "study")
    assert simulated == []
    for old, new in zip(stored, cosim.run(SAMPLES / "scenario-v1.toml"), strict=True):
        np.testing.assert_allclose(old.samples["uoi"], new.samples["uoi"], rtol=1e-9)


def test_results_of_format_2_open_with_their_exact_means():
    results = cosim.load_results(SAMPLES / "results-v2.json")
    assert results[0].exact["age"] == pytest.approx(1.5)
    assert len(results.trace()) == 2 * 2 * (2 + 4)


@pytest.mark.slow
def test_a_study_grows_by_what_is_new_alone(tmp_path, simulated):
    table = scenario("wiener", ["aoi"], 4, slots=50, replications=8, sweep={"seed": [1, 2]})
    steps = [
        ({"schedulers": ["uoi", "aoi"]}, [8] * 2),
        ({"sweep": {"seed": [0, 1, 2]}}, [8] * 2),
        ({"replications": 20}, [12] * 6),
        ({}, []),
    ]
    cosim.run(table, out=tmp_path)
    for change, computed in steps:
        simulated.clear()
        grown = cosim.run(table := table | change, out=tmp_path)
        assert [job.replications for job in simulated] == computed
    assert grown[0].replications == 20
    assert_identical(grown, cosim.run(grown.scenario))


def test_a_notebooks_class_is_known_again_and_an_edit_is_named(tmp_path, simulated):
    def run(power):
        start = f"def start(self, view): return lambda: view.top_k(view.age**{power})"
        exec(
            f"class Mine(cosim.Scheduler):\n {start}",
            scope := {"cosim": cosim, "__name__": "__main__"},
        )
        cosim.run(scenario("wiener", [scope["Mine"](name="mine")], 3, slots=20), out=tmp_path)

    run(1)
    run(1)
    assert len(simulated) == 1
    with pytest.raises(
        cosim.InputError, match=r"schedulers\.mine\.kind has changed; give it a new"
    ):
        run(2)


def test_a_new_label_needs_no_new_blocks(tmp_path, simulated):
    table = {"plants": "wiener", "schedulers": ["aoi"], "slots": 50, "replications": 4}
    for label in ("Levle", "Level (m²)"):
        metrics = {"level": {"value": "error^2", "label": label}}
        results = cosim.run(table | {"metrics": metrics}, out=tmp_path)
    assert len(simulated) == 1
    assert results.plot("level").get_xlabel().startswith("Level (m²)")
