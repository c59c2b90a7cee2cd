"""Bring the randomness in a user's estimator under the analysis's seed."""

import zlib

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.utils import check_random_state

from odtrformula.learners.foreign.nested import is_splitter, walk


def draw_seed(seed: tuple[int, ...], purpose: str) -> int:
    entropy = [*seed, zlib.crc32(purpose.encode())]
    return int(np.random.SeedSequence(entropy).generate_state(1)[0] >> 1)


def seed_hidden_parts(estimator: BaseEstimator, seed: tuple[int, ...]) -> None:
    """Seed, in a clone, what `set_params` cannot reach: splitters, and estimators in a grid."""
    for path, part in walk(estimator):
        if is_splitter(part):
            is_random = getattr(part, "shuffle", True)
        else:
            is_random = isinstance(part, BaseEstimator) and not isinstance(part, FrozenEstimator)
        if is_random and getattr(part, "random_state", 0) is None:
            vars(part)["random_state"] = draw_seed(seed, path)


def fix_unseeded_generators(original: BaseEstimator, copy: BaseEstimator) -> None:
    """Give a fixed state to the copy's generators, except those that the user seeded.

    A clone holds a snapshot of each, so that of an unseeded one differs from model to model.
    """
    sources = dict(walk(original))
    for path, part in walk(copy):
        source = sources.get(path)
        if part is not source and _is_unseeded(source) and (bits := _bits(part)) is not None:
            state = type(bits)(draw_seed((), path)).state
            if isinstance(part, np.random.RandomState):
                part.set_state({**state, "has_gauss": 0, "gauss": 0.0})  # it keeps a spare draw
            else:
                bits.state = state


def _bits(part: object) -> np.random.BitGenerator | None:
    if isinstance(part, np.random.RandomState):
        return part._bit_generator
    return part.bit_generator if isinstance(part, np.random.Generator) else None


def _is_unseeded(part: object) -> bool:
    if (bits := _bits(part)) is None:
        return False
    # Given no seed, NumPy takes 128 bits from the operating system.
    entropy = getattr(bits.seed_seq, "entropy", None)
    return part is check_random_state(None) or (isinstance(entropy, int) and entropy >= 2**64)
