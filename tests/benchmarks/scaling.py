"""Time and peak memory as the rows grow, and the cost of a first call. Linux and macOS only."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc


def study(n, n_covariates):
    import numpy as np

    from odtrformula import simulate

    data = simulate.scenario("independent").sample(n, random_seed=1)
    for at in range(5, n_covariates + 1):
        data[f"W{at}"] = np.random.default_rng(at).normal(size=n)
    return data


def analyse(data, library):
    import odtrformula as of

    terms = " + ".join(name for name in data if name.startswith("W"))
    of.Model(f"Y ~ A * ({terms})", data, learners=library).fit(repeats=1, random_seed=1)


def measure(kind, library, n, n_covariates):
    """Runs in a process of its own."""
    data = study(int(n), int(n_covariates))
    if kind == "warm":
        analyse(data[:1000], library)
    started = time.process_time() if kind == "warm" else 0
    analyse(data, library)
    found = {"seconds": time.process_time() - started}
    unit = 1 if sys.platform == "darwin" else 1024
    found["process"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
    if kind == "warm":  # apart from the timing, which tracing slows
        tracemalloc.start()
        analyse(data, library)
        found["allocated"] = tracemalloc.get_traced_memory()[1] / 1e6
    print(json.dumps(found))


def in_new_process(*arguments, **environment):
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    command = [sys.executable, __file__, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | threads | environment))


def main():
    print("| library | 10,000 rows | 100,000 rows | time | memory |\n" + "| --- " * 5 + "|")
    for library in ("glm", "auto"):
        small, large = (in_new_process("warm", library, n, 4) for n in (10_000, 100_000))
        sizes = [f"{at['seconds']:.2f} s, {at['allocated']:.0f} MB" for at in (small, large)]
        ratios = [f"{large[name] / small[name]:.1f}x" for name in ("seconds", "allocated")]
        print(f"| `{library}` | {' | '.join(sizes + ratios)} |", flush=True)
    print("\n| library | 1,000,000 rows, 10 covariates | the process's peak |\n| --- | --- | --- |")
    for library in ("glm", "auto"):
        huge = in_new_process("first", library, 1_000_000, 10)
        print(f"| `{library}` | {huge['seconds']:.0f} s | {huge['process']:,.0f} MB |", flush=True)
    print()
    print("| library | first call ever | first call in a process |\n| --- | --- | --- |")
    for library in ("glm", "auto", "aggressive"):
        with tempfile.TemporaryDirectory() as cache:
            calls = [in_new_process("first", library, 1000, 4, NUMBA_CACHE_DIR=cache) for _ in "12"]
        times = " | ".join(f"{call['seconds']:.1f} s" for call in calls)
        print(f"| `{library}` | {times} |", flush=True)


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
