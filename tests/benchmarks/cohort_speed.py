"""What a cohort costs: time and peak memory against pySEQTarget, and a large study's memory.

We value three known rules, with intervals and curves. pySEQTarget gives the weighted per-protocol
risks of always and never, with no bootstrap. By default it starts a trial in every period, so it
is also run with the first period's trial alone, which is the question that we answer.

Each runs on one thread in its own process, and pySEQTarget in the Python that `--pyseqtarget`
names. The time leaves out imports and a small warm-up; the memory is the whole process's.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

WARM_UP = 1000  # people


def peak_memory():
    """Return the most bytes that this process has held.

    On Linux, `ru_maxrss` starts from the parent's peak, so the kernel's own record is read.
    """
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measured(work, path):
    """Return the processor time, the peak memory, and the risks under never and always."""
    data = pd.read_csv(path)
    work(data[data.id <= WARM_UP])
    started = time.process_time()
    risks = work(data)
    return time.process_time() - started, peak_memory(), risks


def with_ours(path):
    import odtrformula as of

    def work(data):
        model = of.Model(
            "Surv(period, status) ~ age + A * cd4",
            of.Cohort(data, id="id", absorbing=True),
            propensity="~ age + cd4",
            censoring="~ age + cd4 + A",
            horizon=24,
            better="lower",
            learners="glm",
        )
        fit = model.fit(["none", "all", of.start("cd4 < 350", grace=3)], random_seed=1)
        return fit.curves()["estimate"].isel(time=-1).values[:2].tolist()

    return measured(work, path)


def with_pyseqtarget(path, trials):
    import polars as pl
    from pySEQTarget import SEQopts, SEQuential

    def work(data):
        is_last = data.id != data.id.shift(-1)
        is_untreated = data.groupby("id").A.shift(fill_value=0) == 0
        data = data.assign(
            time=data.period - 1,
            eligible=1 * (is_untreated if trials == "every" else data.period == 1),
            lost=1 * (is_last & (data.status == 0) & (data.period < 24)),
        )
        data = data.drop(columns="period")  # pySEQTarget keeps that name for itself
        options = SEQopts(
            km_curves=True, weighted=True, cense_colname="lost", trial_include=trials == "every"
        )
        columns = "id", "time", "eligible", "A", "status", ["cd4"], ["age"]
        peer = SEQuential(pl.from_pandas(data), *columns, method="censoring", parameters=options)
        peer.expand()
        peer.fit()
        peer.survival()
        risks = peer.km_data.filter(estimate="risk", followup=peer.km_data["followup"].max())
        return risks.sort("A")["pred"].to_list()

    return measured(work, path)


def in_new_process(function, *arguments, python=sys.executable):
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"], "1")
    command = [python, __file__, "--measure", function.__name__, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | threads).splitlines()[-1])


def in_words(seconds, peak, risks):
    return f"{seconds:.3g} s, {peak / 1e6:,.0f} MB; never {risks[0]:.3f}, always {risks[1]:.3f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pyseqtarget", default=sys.executable)
    parser.add_argument("--large", type=int, default=100_000, help="people, or 0 to leave it out")
    parser.add_argument("--measure", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        warnings.simplefilter("ignore")
        print(json.dumps(globals()[options.measure[0]](*options.measure[1:])))
        return
    from odtrformula import simulate

    scenario = simulate.scenario("cohort")
    with tempfile.TemporaryDirectory() as folder:
        scenario.sample(5000, random_seed=1).to_csv(path := Path(folder) / "data.csv", index=False)
        ours = in_new_process(with_ours, path)
        print(f"5,000 people, 24 periods: {in_words(*ours)}", flush=True)
        for trials in ("every", "first"):
            theirs = in_new_process(with_pyseqtarget, path, trials, python=options.pyseqtarget)
            ratios = (
                f"{ours[0] / theirs[0]:.2f} of its time, {ours[1] / theirs[1]:.2f} of its memory"
            )
            print(f"pySEQTarget, {trials} trial: {in_words(*theirs)}; we take {ratios}", flush=True)
        if options.large:
            scenario.sample(options.large, random_seed=1).to_csv(path, index=False)
            print(f"{options.large:,} people: {in_words(*in_new_process(with_ours, path))}")


if __name__ == "__main__":
    main()
