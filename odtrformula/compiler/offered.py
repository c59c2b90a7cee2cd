"""Groups of people who were never offered an arm, found from the arms that were given.

Sets of rows are held as the bits of an integer, which makes thousands of groups cheap to try.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from math import comb, lgamma, log
from operator import and_

import numpy as np

from odtrformula.compiler.factors import Factor
from odtrformula.compiler.study import Study
from odtrformula.core.arrays import Bools, Floats
from odtrformula.core.limits import MAX_ARMS
from odtrformula.data.table import Table
from odtrformula.spec.syntax import quote_value

_CHANCE = 1e-4  # of finding any group at a stage where everyone had the same chances
_MOST_CONDITIONS = {1: 5_000, 2: 100, 3: 30}  # that are tried alone, in pairs and in threes
_FEW_LEVELS = 6


@dataclass(frozen=True)
class Condition:
    """That a discrete factor has one particular value."""

    factor: Factor
    value: float  # of a category, its position among the levels

    @property
    def text(self) -> str:
        term, levels = self.factor.standalone_text(), self.factor.levels
        if not (self.factor.expression.is_column or self.factor.expression.function):
            term = f"({term})"
        if self.factor.is_logical:
            return term if self.value else f"!{term}"
        return f"{term} == {quote_value(levels[int(self.value)] if levels else self.value)}"


@dataclass(frozen=True)
class Offers:
    """The groups that were never offered each arm. A group is a few conditions that all hold."""

    never: dict[int, list[tuple[Condition, ...]]]
    n_arms: int

    @property
    def factors(self) -> list[Factor]:
        return [each.factor for groups in self.never.values() for group in groups for each in group]

    @property
    def conditions(self) -> dict[int, str]:
        """For each of those arms, an expression that holds for the people never offered it."""
        return {
            arm: " | ".join(" & ".join(each.text for each in group) for group in groups)
            for arm, groups in self.never.items()
        }

    def __call__(self, table: Table) -> Bools:
        """Return the arms on offer, (rows, arms). A new history that rules out all keeps all."""
        offered = np.ones((len(table), self.n_arms), dtype=bool)
        for arm, groups in self.never.items():
            for group in groups:
                offered[:, arm] &= ~np.all([_values(c.factor, table) == c.value for c in group], 0)
        return offered | ~offered.any(axis=1, keepdims=True)


def find_offers(study: Study, factors: Iterable[Factor]) -> Offers | None:
    """Find the groups in which nobody got some arm, where that is too striking to be chance.

    The result is None if every arm was open to everyone. The search never looks at the outcome.
    """
    decision, cluster = study.sample.decision, study.sample.cluster
    members = dict(_conditions(study, factors))
    unit = 1.0  # how many people share one draw of an arm, as in a cluster-randomised trial
    if cluster is not None:
        sizes = np.bincount(cluster)
        if len(np.unique(cluster * MAX_ARMS + decision.arm)) == len(sizes):
            unit = sizes[cluster].mean()
    never: dict[int, list[tuple[Condition, ...]]] = {}
    for arm in range(decision.n_arms):
        given, left = _bits(decision.arm == arm), (1 << len(decision.arm)) - 1
        for size, most in _MOST_CONDITIONS.items():
            tried = list(members.items())[:most]
            n_tests = len(_MOST_CONDITIONS) * decision.n_arms * max(comb(len(tried), size), 1)
            # Larger groups go first and are then set aside, so that their parts are not listed.
            for group in _lacking(tried, size, given, left):
                parts = [members[each] for each in group]
                if _log_chance(parts, given, left, unit) < log(_CHANCE / n_tests):
                    never.setdefault(arm, []).append(group)
                    left &= ~reduce(and_, parts)
    return Offers(never, decision.n_arms) if never else None


def _conditions(study: Study, factors: Iterable[Factor]) -> Iterator[tuple[Condition, int]]:
    """Yield each value of each discrete factor, with its rows. The likeliest to matter go first."""
    position = {name: at for at, name in enumerate(study.roles.history or ())}
    found = []
    for factor in {each.text: each for each in factors}.values():
        if study.arms.column in factor.columns or not (factor.levels or factor.width == 1):
            continue
        values = _values(factor, study.table)
        if not factor.levels and len(np.unique(values[:1000])) > MAX_ARMS:
            continue
        levels = np.unique(values)
        if len(levels) > 1 and (factor.levels or len(levels) <= MAX_ARMS):
            latest = max((position.get(name, 0) for name in factor.columns), default=0)
            found.append(((len(levels) > _FEW_LEVELS, -latest), factor, values, levels))
    for _, factor, values, levels in sorted(found, key=lambda each: each[0]):
        for level in levels.tolist():
            yield Condition(factor, level), _bits(values == level)


def _lacking(
    tried: Sequence[tuple[Condition, int]], size: int, given: int, left: int
) -> list[tuple[Condition, ...]]:
    """List the groups of `size` conditions in which nobody was given the arm, largest first."""
    found = []
    for start in combinations(range(len(tried)), size - 1):
        rows = reduce(and_, (tried[at][1] for at in start), left)
        if not (takers := rows & given):
            continue
        for last, own in tried[max(start, default=-1) + 1 :]:
            if not takers & own and (n_rows := (rows & own).bit_count()):
                found.append((n_rows, (*(tried[at][0] for at in start), last)))
    return [group for _, group in sorted(found, key=lambda each: -each[0])]


def _log_chance(parts: Sequence[int], given: int, left: int, unit: float) -> float:
    """Return the log probability that a group misses the arm by luck, by Fisher's exact test.

    It is compared with each wider group that drops one of its conditions, and the mildest result
    counts. So where an arm is merely rare, a small part that lacks it is not singled out.
    """
    inside, chances = reduce(and_, parts, left).bit_count() / unit, []
    for others in combinations(parts, len(parts) - 1):
        wider = reduce(and_, others, left)
        everyone, rest = wider.bit_count() / unit, (wider & ~given).bit_count() / unit
        ways = lgamma(rest + 1) - lgamma(rest - inside + 1)
        chances.append(ways - lgamma(everyone + 1) + lgamma(everyone - inside + 1))
    return max(chances)


def _values(factor: Factor, table: Table) -> Floats:
    values = factor.values(table)
    return values.cat.codes.to_numpy() if factor.levels else values.ravel()


def _bits(rows: Bools) -> int:
    return int.from_bytes(np.packbits(rows, bitorder="little").tobytes(), "little")
