"""One default partition's time against an earlier commit's, and with two jobs against one."""

import argparse
import inspect
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[2]
RUNS = {"acic": 1, "1000": 5, "100000": 1}


def study(name):
    if name == "acic":
        import acic

        data = acic.instance(1)[0]
        return acic.formula(data), data
    from odtrformula import simulate

    return "Y ~ A * (W1 + W2 + W3 + W4)", simulate.scenario("independent").sample(int(name), 1)


def measure(name, n_jobs, runs):
    """Runs in a process of its own. The warm-up has one job, so starting others is timed."""
    import odtrformula as of

    warnings.simplefilter("ignore")
    formula, data = study(name)
    options = {"repeats": 1} if "repeats" in inspect.signature(of.Model.fit).parameters else {}
    of.Model(formula, data[:600]).fit(folds=3, random_seed=1, **options)
    found = {"processor": [], "wall": []}
    for _ in range(int(runs)):
        processor, wall = time.process_time(), time.perf_counter()
        fit = of.Model(formula, data).fit(random_seed=1, n_jobs=int(n_jobs), **options)
        found["processor"].append(time.process_time() - processor)
        found["wall"].append(time.perf_counter() - wall)
    medians = {clock: statistics.median(times) for clock, times in found.items()}
    print(json.dumps(medians | {"estimates": fit["estimate"].values.tolist()}))


def in_new_process(source, name, n_jobs=1, runs=1):
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    command = [sys.executable, __file__, "--measure", name, str(n_jobs), str(runs)]
    environment = os.environ | threads | {"PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output(command, env=environment))


def unpack(commit, folder):
    packed = subprocess.check_output(["git", "archive", commit, "odtrformula"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(RUNS))
    parser.add_argument("--commit", default="44ad6d8")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(*options.measure)
    print(f"| study | now | at {options.commit} | ratio |\n" + "| --- " * 4 + "|")
    with tempfile.TemporaryDirectory() as earlier:
        unpack(options.commit, earlier)
        for name in options.studies:
            now, then = (in_new_process(each, name, runs=RUNS[name]) for each in (ROOT, earlier))
            now, then = now["processor"], then["processor"]
            print(f"| {name} | {now:.3g} s | {then:.3g} s | {then / now:.1f}x |", flush=True)
    print("\n| study | one job | two jobs | ratio |\n" + "| --- " * 4 + "|")
    for name in ("acic", "20000"):
        one, two = (in_new_process(ROOT, name, n_jobs) for n_jobs in (1, 2))
        assert one["estimates"] == two["estimates"]
        one, two = one["wall"], two["wall"]
        print(f"| {name} | {one:.3g} s | {two:.3g} s | {one / two:.2f}x |", flush=True)
    return None


if __name__ == "__main__":
    main()
