"""Simulated studies whose best rule is known, for measuring regret."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

TEST_ROWS = 10_000


def normal(columns, correlation=0.0):
    def draw(rng, n):
        own, shared = rng.normal(size=(n, columns)), rng.normal(size=(n, 1))
        return np.sqrt(1 - correlation) * own + np.sqrt(correlation) * shared

    return draw


FOUR_NORMALS = normal(4)


def uniform(columns):
    return lambda rng, n: rng.uniform(size=(n, columns))


def clinical(rng, n):
    """Age, a skewed marker that rises with age, a count, three flags and two scores."""
    age = rng.normal(60, 12, n)
    marker = np.exp(0.02 * (age - 60) + 0.8 * rng.normal(size=n))
    flags = rng.uniform(size=(n, 3)) < [0.5, 0.3, 0.1]
    return np.column_stack([age, marker, rng.poisson(2, n), flags, rng.normal(size=(n, 2))])


@dataclass(frozen=True)
class Scenario:
    """`mean(a, w)` and `propensity(w)` take covariates by row: w[0] is the first covariate."""

    mean: Callable
    covariates: Callable = FOUR_NORMALS
    propensity: Callable = lambda w: 0.5
    noise: Callable | None = None  # None gives a binary outcome
    n: int = 1000


def gaussian(sd):
    return lambda rng, n: rng.normal(0, sd, n)


def paper(a, w):
    first = expit(1 - w[0] ** 2 + 3 * w[1] + 5 * w[2] ** 2 * a - 4.45 * a)
    second = expit(-0.5 - w[2] + 2 * w[0] * w[1] + 3 * np.abs(w[1]) * a - 1.5 * a)
    return (first + second) / 2


def linear(a, w):
    return expit(0.5 * w[0] - 0.5 * w[2] + a * (0.1 + 0.6 * w[0] - 0.5 * w[1] + 0.3 * w[3]))


def thresholds(a, w):
    effect = -0.15 + 0.3 * (w[0] > 0.4) + 0.25 * (w[1] < -0.7)
    return 0.35 + 0.15 * (w[2] > 0) + (a - 0.5) * effect


def interactions(a, w):
    return expit(0.4 * w[2] + (a - 0.5) * (1.2 * w[0] * w[1] + 0.6 * w[2] * w[3]))


def curved(a, w):
    effect = np.sin(1.5 * w[0]) + 0.5 * np.abs(w[1]) - 0.4
    return w[0] + 0.5 * w[1] ** 2 + w[2] * w[3] + a * effect


SCENARIOS = {
    "paper": Scenario(paper),
    "linear": Scenario(linear),
    "thresholds": Scenario(thresholds),
    "interactions": Scenario(interactions),
    "noise_20": Scenario(paper, normal(24)),
    "n_300": Scenario(paper, n=300),
    "confounded": Scenario(paper, propensity=lambda w: expit(0.8 * w[0] - 0.8 * w[1] + 0.4 * w[2])),
    "continuous": Scenario(curved, noise=gaussian(2)),
    "subgroup": Scenario(
        lambda a, w: w[2] + a * (1.2 * ((w[0] > 0.4) & (w[1] < 0.6)) - 0.4),
        uniform(6),
        noise=gaussian(1),
    ),
    "one_threshold": Scenario(lambda a, w: expit(0.5 * w[1] + a * np.where(w[0] > 0.3, 0.8, -0.6))),
    "no_modifier": Scenario(lambda a, w: expit(w[0] - 0.5 * w[1] ** 2 + 0.3 * a)),
    "correlated": Scenario(
        lambda a, w: np.tanh(w[0] + w[1]) + 0.6 * a * np.tanh(w[:6].sum(axis=0) / 3 + 0.3),
        normal(10, 0.5),
        lambda w: expit(0.7 * w[0] - 0.5),
        gaussian(1.5),
    ),
    "soft_corner": Scenario(
        lambda a, w: (a - 0.5) * (np.prod(1 + expit(20 * (w[:2] - 1 / 3)), axis=0) - 2.8),
        uniform(5),
        noise=gaussian(1),
    ),
    "deep_tree": Scenario(
        lambda a, w: (
            w[3]
            + a
            * np.where(w[0] > 0, np.where(w[1] > -0.5, np.sign(w[2] + 0.6), -1), (w[3] > 0.7) - 0.5)
        ),
        normal(5),
        noise=gaussian(1.5),
    ),
    "four_steps": Scenario(lambda a, w: 0.5 + (a - 0.5) * (0.16 * (w > 0.3).sum(axis=0) - 0.24)),
    "clinical": Scenario(
        lambda a, w: expit(
            -1 + 0.03 * (w[0] - 60) + 0.2 * w[2] + a * (0.7 * np.log(w[1]) - 0.8 * w[4] + 0.2)
        ),
        clinical,
        lambda w: expit(0.04 * (w[0] - 60) + 0.6 * w[3] - 0.5),
    ),
    "disc": Scenario(
        lambda a, w: w[0] + w[3] + a * (1.5 * np.exp(-(w[0] ** 2 + w[1] ** 2) / 2) - 0.75),
        normal(5),
        noise=gaussian(1.2),
    ),
    "checkerboard": Scenario(lambda a, w: 0.5 + 0.15 * (2 * a - 1) * np.sign(w[0] * w[1])),
    "staircase_noise": Scenario(thresholds, normal(24)),
    "linear_n_300": Scenario(linear, n=300),
    "skewed_outcome": Scenario(
        lambda a, w: np.exp(0.5 * w[0]) + a * (np.maximum(w[1], w[2]) - 0.5),
        normal(6, 0.3),
        noise=lambda rng, n: rng.lognormal(0, 0.9, n) - np.exp(0.405),
    ),
    "rare_events": Scenario(
        lambda a, w: expit(-2.8 + 0.6 * w[0] + a * (0.8 * w[1] - 0.7 * (w[2] > 0.5))), n=2000
    ),
    "confounded_steps": Scenario(
        lambda a, w: 2 * w[0] + np.sin(6 * w[1]) + a * np.where(w[0] + w[2] > 1, 0.6, -0.5),
        uniform(5),
        lambda w: expit(3 * w[0] + 2 * w[1] - 2.5),
        gaussian(1),
    ),
}


def draw_study(name, seed):
    """Return covariates, arms and outcomes, then new people's covariates and true blips."""
    scenario = SCENARIOS[name]
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    n = scenario.n
    w = scenario.covariates(rng, n)
    a = (rng.uniform(size=n) < scenario.propensity(w.T)).astype(int)
    mean = scenario.mean(a, w.T)
    y = mean + scenario.noise(rng, n) if scenario.noise else 1.0 * (rng.uniform(size=n) < mean)
    new = scenario.covariates(rng, TEST_ROWS)
    return w, a, y, new, scenario.mean(1, new.T) - scenario.mean(0, new.T)


def regret(treated, true_blip):
    """The value of the best rule less the value of treating `treated`."""
    return float(np.mean(np.abs(true_blip) * (treated != (true_blip > 0))))
