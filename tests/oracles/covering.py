"""Simulated studies in which every two design choices meet at least once."""

import itertools
import random
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from oracles.equations import Study
from oracles.recompute import SCHEMES, Oracle

import odtrformula as of

N = 420
CHOICES = {
    "weights": ["equal", "uneven", "zeros"],
    "clusters": ["rows", "clusters"],
    "missing": ["raise", "model", "drop"],
    "arms": [2, 3],
    "outcome": ["binary", "normal", "huge", "tiny"],
    "propensity": ["known", "estimated", "floored"],
    "targeting": ["fold", "pooled"],
    "folds": ["large", "many", "scrap"],
    "rules": ["broad", "narrow"],
    "better": ["higher", "lower"],
}


def pairs(case):
    return set(itertools.combinations(case.items(), 2))


def every_pair():
    levels = [[(name, level) for level in each] for name, each in CHOICES.items()]
    return {p for two in itertools.combinations(levels, 2) for p in itertools.product(*two)}


def cases(seed=0):
    """Greedy: tune a random case, a choice at a time, to hold the most pairs still wanted."""
    rng = random.Random(seed)  # random() is the same in every version of Python

    def draw():
        return {name: each[int(rng.random() * len(each))] for name, each in CHOICES.items()}

    chosen, left = [], every_pair()
    while left:
        case = draw() | dict(min(left, key=str))
        for name in [*CHOICES] * 2:
            others = [case | {name: level} for level in CHOICES[name]]
            case = max([case, *others], key=lambda other: len(pairs(other) & left))
        chosen.append(case)
        left -= pairs(case)
    # Each of CV-TMLE's formulas needs four choices at once, which pairs do not promise.
    paper = {"clusters": "rows", "targeting": "fold", "folds": "large"}
    for weights, rules in (("equal", "broad"), ("uneven", "broad"), ("uneven", "narrow")):
        chosen.append(draw() | paper | {"weights": weights, "rules": rules})
    return [*chosen, draw() | paper | {"folds": "scrap"}]


def draw_data(case, seed):
    rng = np.random.RandomState(seed)  # its streams never change
    x, z = rng.uniform(-1, 1, (2, N))
    cluster = np.sort(rng.randint(72, size=N))
    odds = np.exp(np.outer(x, [0, 0.9, -0.5][: case["arms"]]))
    chances = odds / odds.sum(axis=1, keepdims=True)
    arm = (rng.uniform(size=(N, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    signal = 0.5 * z + np.choose(arm, [0, 1.5 * x, -z]) + rng.normal(0, 0.4, 72)[cluster]
    y = 8 + signal + rng.normal(size=N)
    if case["outcome"] == "binary":
        y = 1.0 * (rng.logistic(size=N) < signal)
    elif case["outcome"] != "normal":
        # One far value puts the others where the offset's clip matters, on one side or the other.
        y[N // 2] = 3e4
        y = y if case["outcome"] == "huge" else 4e4 - y
    # For some the chance of being seen is under the higher of the two floors.
    is_lost = (rng.logistic(size=N) > 1.4 + 2.8 * z + 0.4 * arm) & (np.arange(N) != N // 2)
    weight = np.ones(N) if case["weights"] == "equal" else rng.uniform(1, 6, N)
    if case["weights"] == "zeros":
        is_void = (cluster == 5) | (np.arange(N) % 13 == 0)
        weight[is_void] = 0
        y[is_void] = y[is_void] if case["outcome"] == "binary" else -50  # must not set the range
    fold = {
        "large": cluster % 7 // 3,
        "many": cluster % 12,
        "scrap": np.where(cluster == cluster[-1], 3, cluster % 3),
    }[case["folds"]]
    columns = {
        **{"x": x, "z": z, "A": arm, "cluster": cluster, "fold": fold, "weight": weight},
        "Y": np.where(is_lost & (case["missing"] != "raise"), np.nan, y),
        "region": np.where(cluster % 5 < 2, "east", "west"),  # each lacks some clusters
        **{f"chance{a}": chances[:, a] for a in range(case["arms"])},
    }
    return pd.DataFrame(columns, index=1000 + 3 * np.arange(N))


def known_rules(case, data):
    """Each rule as a user gives it, and the probabilities that it means."""
    last, one_hot = case["arms"] - 1, np.eye(case["arms"])

    def last_with(chance):
        return np.outer(1 - chance, one_hot[0]) + np.outer(chance, one_hot[last])

    rules = {
        "control": (of.static(0), last_with(np.zeros(len(data)))),
        "active": (of.static(last), last_with(np.ones(len(data)))),
        "dynamic": (f"ifelse(z > 0, {last}, 0)", last_with(1.0 * (data.z > 0))),
        "coin": (of.stochastic({last: 0.3}), last_with(np.full(len(data), 0.3))),
        "leaning": (of.stochastic({last: "(1 + x) / 2"}), last_with((1 + data.x) / 2)),
        "observed": ("observed", one_hot[data.A]),
    }
    if case["rules"] == "narrow":
        # Few follow it, and in some folds nobody: it crosses all but a few people's own arm.
        arms = data.A.where(data.index % 47 == 0, (data.A + 1) % case["arms"])
        rules["narrow"] = (arms, one_hot[arms])
    return rules


@dataclass(frozen=True)
class Fitted:
    case: dict
    data: pd.DataFrame  # the rows that should be analysed
    fit: of.Result
    oracle: Oracle
    ci_prob: float


def on_rows(dataset, index):
    """Without the rows of weight 0, which hold a place in the dataset and in its means."""
    rest, share = dataset.sel(obs=index), len(index) / dataset.sizes["obs"]
    return rest.assign(
        {name: rest[name] * share for name in ("influence", "weight") if name in rest}
    )


def fit_case(case, seed, **options):
    data = draw_data(case, seed)
    is_known, clustered = case["propensity"] == "known", case["clusters"] == "clusters"
    # A known propensity is never floored, so it too is given a floor that would bind.
    floor = 0.01 if case["propensity"] == "estimated" else 0.3
    ci_prob = (0.95, 0.9)[seed % 2]
    rules = {label: rule for label, (rule, _) in known_rules(case, data).items()} | {
        "learned": of.optimal("~ x + z", learners="glm"),
        "rationed": of.optimal("~ I(x > 0) + I(z > 0)", learners="glm", budget=0.3),
        "tree": of.tree("~ x + z", depth=1),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", of.OdtrWarning)
        fit = of.Model(
            "Y ~ A * (x + z)",
            data,
            better=case["better"],
            learners="glm",
            propensity_learners="glm",
            propensity={a: f"chance{a}" for a in range(case["arms"])} if is_known else None,
            propensity_bound=floor,
            missing=case["missing"],
            weights=None if case["weights"] == "equal" else "weight",
            cluster="cluster" if clustered else None,
        ).fit(
            rules,
            estimators=list(SCHEMES),
            targeting=case["targeting"],
            ci_prob=ci_prob,
            random_seed=seed,
            **options or {"folds": "fold", "variance": "paper"},
        )
    kept = data[(data.weight > 0) & (data.Y.notna() | (case["missing"] == "model"))]
    study = Study(
        kept.Y.to_numpy(),
        kept.A.to_numpy(),
        (kept.weight / kept.weight.mean()).to_numpy(),
        kept.fold.to_numpy(),
        kept.cluster.to_numpy() if clustered else None,
    )
    oracle = Oracle(
        on_rows(fit.dataset, kept.index), study, floor, is_known, case["targeting"] == "pooled"
    )
    return Fitted(case, kept, fit, oracle, ci_prob)
