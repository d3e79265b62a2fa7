"""This checkout against an earlier commit, in turns on one core. Only the ratios mean anything."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASE = "02835e9"
ROUNDS = 25
WORKER = """
import json, sys, time, cosim
for line in sys.stdin:
    scenario, start = cosim.load(*json.loads(line)), time.perf_counter()
    cosim.run(scenario, workers=1)
    print(time.perf_counter() - start, flush=True)
"""
SHORT = {"warmup": 0, "slots": 1500}
FULL_BLOCK = SHORT | {"replications": 272}
WORKLOADS = {
    **{
        f"Wiener, {kind}": ("wiener", FULL_BLOCK | {"schedulers": [kind]})
        for kind in ("uoi", "uoi-csma", "round-robin", "aloha")
    },
    "CartPole, uoi": ("cartpole", {"slots": 200, "warmup": 0, "replications": 408}),
    **{f"{name}.toml": (name, SHORT) for name in ("wiener", "lqg", "single", "tracking")},
}


def worker(folder):
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    process = subprocess.Popen([sys.executable, "-c", WORKER], cwd=folder, **options)
    os.sched_setaffinity(process.pid, [min(os.sched_getaffinity(0))])
    return process


def seconds(process, name, overrides):
    process.stdin.write(json.dumps([f"examples/scenarios/{name}.toml", overrides]) + "\n")
    return float(process.stdout.readline())


def compare(commit):
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(
            ["git", "archive", commit], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", old], input=archive.stdout, check=True)
        with worker(old) as earlier, worker(ROOT) as present:
            print(f"Time over that of {commit}, the median of {ROUNDS} pairs of runs:")
            for label, load in WORKLOADS.items():
                ratios = [seconds(present, *load) / seconds(earlier, *load) for _ in range(ROUNDS)]
                print(f"  {label}: {statistics.median(ratios):.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default=RELEASE)
    compare(parser.parse_args().commit)
