"""Notice data that have several rows for each person."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Bools, Ints
from odtrformula.core.seeds import FIXED_SEED
from odtrformula.data.table import Table

_PERSON = (
    "u?subj(ect)?|patient|pat|participant|person|pers|individual|indiv|respondent|child|woman|"
    "infant|student|volunteer"
)
_NUMBER = "id|identifier|no|nr|num|number|code|key"
_IDENTIFIER = re.compile(
    rf"(unique|study)?({_PERSON})({_NUMBER})?|({_NUMBER})({_PERSON})|id(no|nr|num|number|code)?|"
    r"(p|pt|e|r|sub|ind|case|study|record|unique|bene|member|enrol)id|pt(no|num)|mrn|seqn|pnr"
)
_LIFELONG = re.compile(r"sex|gender|female|male|dob|birth(date|year)|(date|year)ofbirth")
_SITE = re.compile(r"(site|cent(er|re)|clinic|hospital|study|trial|school|household|hh)(id|no)?")
_OCCASION = re.compile(
    r"(a?visit|wave|occasion|period|round|cycle|timepoint|time|day|week|month|year|imp|imputation)"
    r"(n|no|nr|num|number|id)?"
)
_LEADING_COLUMNS = 20  # an identifier with an unusual name is looked for only among these
_FEWEST_PEOPLE = 10  # a column with fewer values is a category, as a school's subjects are
_FEWEST_REPEATS = 0.02  # as a share of the rows; fewer move a standard error by about 1%
_FEWEST_COPIES = 0.1  # as a share of the rows, where there is no identifier to go by
_MANY_VALUES = 30  # people can be told apart only by a column with this many values
_NEARLY_ALL = 0.9
_SAMPLED_ROWS = 10_000
_KEEP_ONE = (
    "Keep one row for each person, with the covariates from when treatment was chosen. If "
    "treatment changes from visit to visit, pass Cohort(data, id=...) in place of the data."
)
_ADVICE = (
    "Each row is analysed as another person, so people with more rows count for more, and the "
    f"intervals are too narrow. {_KEEP_ONE} If the rows are separate decisions, each with its own "
    "outcome, pass {cluster}. If they are stacked imputations, give the column that numbers the "
    "copies the name '.imp'."
)


def is_identifier(name: object) -> bool:
    """Whether a column has a name that studies give to a person's number."""
    return bool(_IDENTIFIER.fullmatch(_letters(name)))


def _letters(name: object) -> str:
    """A name in lower case, without spaces or punctuation."""
    return re.sub(r"[\W_]", "", str(name).casefold())


def repeated_people_notes(
    table: Table,
    outcomes: Sequence[str],
    treatment: str,
    covariates: Sequence[str],
    cluster: str | None,
) -> list[str]:
    """A note if people have several rows that `cluster` does not account for.

    The evidence is an identifier that repeats, or else rows that are copies of each other.
    """
    if cluster is not None and _repeats_one_outcome(table, outcomes, cluster):
        return [
            f"The rows of each {cluster!r} have the same outcome, so they seem to be one person's "
            "visits. Even with cluster=, people with more rows count for more, which biases the "
            f"estimates. {_KEEP_ONE}"
        ]
    names = [name for name in table.names if is_identifier(name) and table.names.count(name) == 1]
    if len(names) > 1:  # beside a person's own number, a case's is that of a matched set
        names = [name for name in names if _letters(name) != "caseid"]
    for name in names + _panel_identifiers(table, [*outcomes, treatment], cluster):
        if note := _identifier_note(table, name, cluster):
            return [note]
    columns = [*outcomes, treatment, *covariates]
    frame = _sampled(table, columns if cluster is None else [*columns, cluster])
    codes = {name: _codes(column) for name, column in frame.items()}
    outcome, arm = _joined(codes[name] for name in outcomes), codes[treatment]
    baseline = [codes[name] for name in dict.fromkeys(covariates)]  # each later step repeats them
    # Visits differ in what was measured at each, so try also the covariates that stay the same.
    is_tied = np.diff(_joined([outcome, arm])) == 0
    steady = [each for each in baseline if _nearly_all(np.diff(each)[is_tied] == 0)]
    # Many covariates with gaps leave few rows to compare, so try also those without.
    complete = [each for each in baseline if _is_telling(each).all()]
    fewer = [each for each in (steady, complete) if 1 < len(each) < len(baseline)]
    for chosen in [baseline, *fewer]:
        read = [*(codes[name] for name in outcomes), *chosen]
        rows = np.all([_is_telling(each) for each in read], axis=0)
        compared = [each[rows] for each in (outcome, arm, *chosen)]
        if not rows.any() or not _are_copies(compared[0], compared[1:]):
            continue
        if cluster is None or not _nearly_all(_agrees(_joined(compared), codes[cluster][rows])):
            return [
                "Many rows repeat another's outcome, treatment and covariates, far more than would "
                "by chance, so people seem to have several rows. "
                + _ADVICE.format(cluster="the column that identifies people as cluster=")
            ]
    return []


def _repeats_one_outcome(table: Table, outcomes: Sequence[str], cluster: str) -> bool:
    """Whether clusters of unequal sizes each repeat one outcome, as a person's visits do."""
    person, outcome = _codes(table.raw(cluster)), _joined(_codes(table.raw(n)) for n in outcomes)
    sizes = np.bincount(person[person >= 0])
    if np.ptp(sizes) == 0 or len(person) - len(sizes) < _FEWEST_COPIES * len(person):
        return False
    agrees = _agrees(person, outcome)
    if outcome.max() + 1 >= _MANY_VALUES:
        return _nearly_all(agrees) and np.bincount(outcome).max() < len(outcome) / 2
    # A rare event is often absent from a whole cluster, so it must never differ within one.
    by_chance = ~_agrees(person, np.random.default_rng(FIXED_SEED).permutation(outcome))
    return bool(agrees.all() and by_chance.sum() >= _MANY_VALUES)


def _panel_identifiers(table: Table, roles: Sequence[str], cluster: str | None) -> list[str]:
    """The first column whose values recur, but never twice at one visit, whatever its name.

    `roles` are the outcome and the treatment, which are neither the visit nor the person.
    """
    names = [n for n in table.names if n not in roles and table.names.count(n) == 1]
    shuffle = np.random.default_rng(FIXED_SEED).permutation
    for occasion in (name for name in names if _OCCASION.fullmatch(_letters(name))):
        visit = _codes(table.raw(occasion))
        for name in sorted(names[:_LEADING_COLUMNS], key=lambda name: name != cluster):
            person = _codes(table.raw(name))
            if name == occasion or person.max() < max(visit.max(), _FEWEST_PEOPLE):
                continue
            is_panel = _n_repeats([person, visit]) == 0
            if is_panel and _n_repeats([person, shuffle(visit)]) >= _MANY_VALUES:
                return [name]
    return []


def _identifier_note(table: Table, name: str, cluster: str | None) -> str | None:
    """The note for a column that may identify people, if it shows that people have several rows."""
    person = _codes(table.raw(name))
    rows = np.flatnonzero(person >= 0)
    person = person[rows]
    sizes = np.bincount(person)
    # One value that is very common is a code for "unknown", so several must repeat.
    if len(sizes) < _FEWEST_PEOPLE or (sizes > 1).sum() < _FEWEST_PEOPLE / 2:
        return None
    if len(rows) - len(sizes) < _FEWEST_REPEATS * len(rows):
        return None
    for at, other in enumerate(table.names):
        is_lifelong, is_site = (each.fullmatch(_letters(other)) for each in (_LIFELONG, _SITE))
        if not (is_lifelong or is_site or other == cluster):
            continue
        values = _codes(table.frame.iloc[rows, at])
        agrees = _agrees(person[values >= 0], values[values >= 0])
        if other == cluster and agrees.all():
            return None
        if is_lifelong and agrees.size and not _nearly_all(agrees):
            return None  # those who share a number are different people, as in a household
        if is_site and agrees.size and _n_repeats([person, values]) == 0:
            return None  # each site numbers its own people from 1
    return (
        f"Column {name!r} has {len(sizes):,} different values in {len(rows):,} rows, so people "
        f"seem to have several rows. {_ADVICE.format(cluster=f'cluster={name!r}')}"
    )


def _sampled(table: Table, names: Sequence[str]) -> pd.DataFrame:
    """These columns. Of a large table, the first rows and the later ones that could repeat them."""
    columns = {name: table.raw(name) for name in names}
    rows = np.arange(min(len(table), _SAMPLED_ROWS))
    if len(table) > _SAMPLED_ROWS:
        finest = max(columns.values(), key=lambda column: column.iloc[rows].nunique())
        alike = finest.iloc[_SAMPLED_ROWS:].isin(finest.iloc[: _SAMPLED_ROWS // 5].unique())
        rows = np.append(rows, _SAMPLED_ROWS + np.flatnonzero(alike)[:_SAMPLED_ROWS])
    return pd.DataFrame({name: column.array[rows] for name, column in columns.items()})


def _is_telling(codes: Ints) -> Bools:
    """For each row, whether sharing its value with another row is any sign of being one person.

    Different people who dropped out or died have the same blanks. Those at the floor of a scale,
    such as a cost of 0, are often at the floor of the outcome too.
    """
    sizes = np.bincount(codes + 1)
    is_heap = (len(sizes) > _MANY_VALUES) & (sizes >= _FEWEST_COPIES * len(codes))
    return (codes >= 0) & ~is_heap[codes + 1]


def _are_copies(outcome: Ints, baseline: list[Ints]) -> bool:
    """Whether whole rows repeat far more often than they do once their values are shuffled.

    People at one site, or with the same few categories, share covariates. Only copies of one
    person share the outcome as well.
    """
    repeats = _n_repeats([outcome, *baseline])
    if repeats < max(_FEWEST_COPIES * len(outcome), _MANY_VALUES):
        return False
    if max(each.max() + 1 for each in (outcome, *baseline)) < _MANY_VALUES:
        return False
    shuffle = np.random.default_rng(FIXED_SEED).permutation
    by_chance = _n_repeats([shuffle(outcome), *baseline])
    if 4 * by_chance < repeats:
        return True
    # An outcome with few values often repeats by chance, but not in nearly all of a person's rows.
    alike = _n_repeats(baseline)
    is_constant = alike - by_chance >= max(20 * (alike - repeats), _MANY_VALUES)
    return is_constant and 1.5 * _n_repeats(map(shuffle, [outcome, *baseline])) < repeats


def _codes(column: pd.Series) -> Ints:
    """A number from 0 for each value, and -1 where it is missing."""
    try:
        return pd.factorize(column)[0]
    except TypeError:  # cells that hold lists
        return pd.factorize(column.astype(str))[0]


def _joined(columns: Iterable[Ints]) -> Ints:
    """A number from 0 for each combination of the columns' codes."""
    joined, *others = columns
    for codes in others:
        joined = pd.factorize((joined + 1) * (codes.max() + 2) + codes)[0]
    return joined if others else pd.factorize(joined)[0]


def _n_repeats(columns: Iterable[Ints]) -> int:
    """How many rows equal an earlier row in all these columns."""
    joined = _joined(columns)
    return len(joined) - int(joined.max()) - 1


def _agrees(person: Ints, values: Ints) -> np.ndarray:
    """For each row after a person's first, whether it has the same value as the one before."""
    order = np.argsort(person, kind="stable")
    return (np.diff(values[order]) == 0)[np.diff(person[order]) == 0]


def _nearly_all(flags: np.ndarray) -> bool:
    return bool(flags.size and flags.mean() >= _NEARLY_ALL)
