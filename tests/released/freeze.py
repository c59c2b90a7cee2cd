"""Write the fixtures in this folder from a release. From the project's root:

    release=$(mktemp -d)
    git archive f8a12f3 | tar -x -C "$release"
    PYTHONPATH="$release:tests" .venv/bin/python -P tests/released/freeze.py "$release"

Commit 44ad6d8 wrote the files that have no suffix or `_v1`, and commit f8a12f3 those with `_v2`.
Do this only to add a case, and check that the diff holds nothing but additions. The study and the
stored files are written only if absent. A failing test is never a reason to run this.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from released import analyses, designs, interface, stored
from released.analyses import HERE, quietly
from scipy.special import expit

import odtrformula as of


def draw_study(n=480):
    """Mild effects and good overlap, so that no fit comes near a clip or a floor by accident."""
    rng = np.random.RandomState(2021)
    x, z = rng.uniform(-1, 1, (2, n))
    clinic = np.sort(rng.randint(48, size=n))
    site = rng.choice(["north", "south", "west"], n)
    chance = expit(0.6 * x - 0.3 * z).round(3)
    treated = 1 * (rng.uniform(size=n) < chance)
    dose = np.digitize(rng.logistic(0.4 * x), [-0.7, 0.7])
    base = 0.4 * z + 0.3 * (site == "west") + rng.normal(0, 0.3, 48)[clinic]
    signal = base + treated * (0.1 + 0.9 * x - 0.5 * z)
    dose_signal = base + np.choose(dose, [0, 0.2 - 0.6 * x, 0.8 * x + 0.3 * z])
    score, response = 10 + np.array([signal, dose_signal]) + rng.normal(size=(2, n))
    columns = {
        "x": x,
        "z": z,
        "gappy": np.where(rng.uniform(size=n) < 0.1, np.nan, rng.uniform(size=n)),
        "site": site,
        "clinic": clinic,
        "fold": clinic % 4,
        "weight": rng.uniform(0.4, 2.5, n),
        "chance": chance,
        "A": treated,
        "dose": np.array(["usual", "low", "high"])[dose],
        "Y": 1 * (rng.uniform(size=n) < expit(0.7 * signal)),
        "score": score,
        "response": response,
        "partial": np.where(rng.uniform(size=n) < expit(1.6 + 0.5 * z), score, np.nan),
    }
    return pd.DataFrame(columns).round(3)


def rounded(numbers):
    return {key: [float(f"{value:.10g}") for value in row] for key, row in numbers.items()}


def as_text(value, depth):
    """JSON with one entry on each line, down to `depth`, so that a diff can be read."""
    if not depth:
        return json.dumps(value)
    lines = (f"{json.dumps(key)}: {as_text(each, depth - 1)}" for key, each in value.items())
    return "{\n" + ",\n".join(lines) + "\n}"


def write(name, value, depth):
    (HERE / name).write_text(as_text(value, depth) + "\n", encoding="utf-8")


def freeze_files(results, version, numbers_of):
    held = {}
    for name, result in results.items():
        if not (path := HERE / "files" / f"{name}_v{version}.nc").exists():
            result.save(path)
        result = of.load(path)
        held[path.name] = {
            "variables": stored.digests(result.dataset),
            "attributes": stored.attributes(result.dataset),
            "numbers": rounded(numbers_of(result)),
        }
    return dict(sorted(held.items()))


def held_numbers(result):
    numbers = analyses.inference("held", result)
    if "rule" in result["estimate"].dims:
        numbers |= analyses.inference("contrast", stored.first_less_last(result))
    return numbers


def main(release):
    if Path(of.__file__).resolve().parents[1] != Path(release).resolve():
        sys.exit(f"odtrformula came from {of.__file__}. Put the release first on PYTHONPATH.")
    if (Path(release) / "tests" / "released" / "designs.py").exists():
        sys.exit(f"{release} holds later code than commit f8a12f3.")
    is_first = not hasattr(of, "Stage")
    cases, suffix = (analyses, "") if is_first else (designs, "_v2")
    if not (HERE / "study.csv").exists():
        draw_study().to_csv(HERE / "study.csv", index=False)
    records = {name: cases.record(name) for name in cases.ANALYSES}
    results = {
        name: {"numbers": rounded(numbers), "facts": facts}
        for name, (numbers, facts) in records.items()
    }
    write(f"results{suffix}.json", results, 3)
    public = {
        "signatures": interface.signatures(),
        "flags": interface.flags(),
        "simulation": analyses.layout(interface.simulation()),
    }
    write(f"interface{suffix}.json", public, 2)
    if is_first:
        write("files.json", freeze_files(cases.results_to_save(), 1, held_numbers), 3)
    else:
        write("files_v2.json", freeze_files(cases.results_to_save(), 2, designs.held_numbers), 3)
        designs.simulation(HERE / "files" / "checkpoint_v2")


if __name__ == "__main__":
    quietly(main, sys.argv[1])
