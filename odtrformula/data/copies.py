"""Find the imputed copies of a study, and put their rows in one order."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Ints
from odtrformula.data.columns import number_of
from odtrformula.data.people import is_identifier
from odtrformula.data.roles import code_groups
from odtrformula.errors import OdtrError

# The columns that mice, SAS, SPSS and Stata add, in lower case.
_COPY_NUMBERS = (".imp", "_imputation_", "imputation_", "_mi_m", "_mj")
_ROW_NUMBERS = (".id", "_mi_id", "_mi")
_BOOKKEEPING = (*_COPY_NUMBERS, *_ROW_NUMBERS, "_mi_miss")
_COMPARED_ROWS = 2_000  # enough to tell the right order of the rows from a wrong one
_DIFFERENT_PEOPLE = (
    "The imputed copies differ in their rows or columns. Each must be the whole study, with the "
    "same people. To analyse some of them, choose by a column that was not imputed."
)


def is_bookkeeping(name: object) -> bool:
    """Whether a column is one that imputation software adds to number the copies and rows."""
    return str(name).casefold() in _BOOKKEEPING


def imputed_copies(frames: list[pd.DataFrame], named: str) -> tuple[list[pd.DataFrame], list[str]]:
    """One frame for each imputation, in the first one's order and on its index, and any notes.

    Stacked copies are split, and the data from before imputation are left out. The software's own
    columns are dropped, so that "." cannot stand for them, unless the text `named` mentions them.
    """
    if len(frames) == 1 and _find(frames[0], _COPY_NUMBERS) is None:
        return frames, []
    numbered = [each for frame in frames for each in _unstacked(frame)]
    copies = [frame for number, frame in numbered if number != 0] or frames
    original = next((frame for number, frame in numbered if number == 0), None)
    if original is not None and _holds_incomplete_rows_only(copies, original):
        copies = [_completed(each, original) for each in copies]
    copies = [copies[0], *(_aligned(each, copies[0]) for each in copies[1:])]
    notes = []
    if (at := _unimputed(copies)) is not None:
        del copies[at]
        notes.append(
            f"Copy {at + 1} has missing values that all the others fill, so it is taken as the "
            "data before imputation, and is left out. Pass only the imputations."
        )
    if len(copies) == 1 and len(numbered) > 1:
        notes.append(
            "There is only one imputation, so the intervals allow nothing for the missing values. "
            "Draw several."
        )
    unused = [name for name in copies[0].columns if is_bookkeeping(name) and name not in named]
    return [each.drop(columns=unused) for each in copies], notes


def _find(frame: pd.DataFrame, names: tuple[str, ...]) -> pd.Series | None:
    """The first column with one of these names, in any case."""
    found = (at for at, name in enumerate(frame.columns) if str(name).casefold() in names)
    return next((frame.iloc[:, at] for at in found), None)


def _unstacked(frame: pd.DataFrame) -> list[tuple[float | None, pd.DataFrame]]:
    """Each copy in a frame, with its number if it has one."""
    if (column := _find(frame, _COPY_NUMBERS)) is None or frame.empty:
        return [(None, frame)]
    codes, labels = code_groups(column)
    if (codes < 0).any():
        raise OdtrError(
            f"Column {column.name!r} numbers the imputations, but is missing in some rows. Give "
            "every row its imputation's number, with 0 for the data before imputation."
        )
    # SPSS labels 0 as "Original data", in the user's language.
    numbers = [0 if "origin" in str(label).casefold() else number_of(label) for label in labels]
    return [(number, frame[codes == code]) for code, number in enumerate(numbers)]


def _holds_incomplete_rows_only(copies: list[pd.DataFrame], original: pd.DataFrame) -> bool:
    """Whether this is Stata's mlong style, which keeps the complete rows in copy 0 alone."""
    ids, flags = _find(original, ("_mi_id",)), _find(original, ("_mi_miss",))
    if ids is None or not ids.is_unique or len(copies[0]) >= len(original):
        return False
    incomplete = set(copies[0][ids.name] if flags is None else ids[flags == 1])
    return incomplete <= set(ids) and all(
        len(each) == len(incomplete) and set(each[ids.name]) == incomplete for each in copies
    )


def _completed(rows: pd.DataFrame, original: pd.DataFrame) -> pd.DataFrame:
    """The original data, with its incomplete rows replaced by one imputation's."""
    both = pd.concat([original, rows])
    ids = pd.Index(_find(both, ("_mi_id",)))
    positions = np.arange(len(original))
    positions[ids[: len(original)].get_indexer(ids[len(original) :])] = np.arange(
        len(original), len(both)
    )
    return both.iloc[positions].set_axis(original.index)


def _aligned(frame: pd.DataFrame, first: pd.DataFrame) -> pd.DataFrame:
    """A copy with its rows and columns in the order of the first, and on the first's index.

    An index can be stale, as when one copy was sorted and another was numbered afresh. So of the
    orders that are possible, the one in which most values agree is taken.
    """
    if frame.columns.is_unique and set(frame.columns) == set(first.columns):
        frame = frame[first.columns]
    if len(frame) != len(first) or not frame.columns.equals(first.columns):
        raise OdtrError(_DIFFERENT_PEOPLE)
    compared = np.arange(0, len(first), len(first) // _COMPARED_ROWS + 1)
    cells = _hashed(first.iloc[compared])
    best = max(
        _possible_orders(frame, first),
        key=lambda order: int((_hashed(frame.iloc[order[compared]]) == cells).sum()),
    )
    return frame.iloc[best].set_axis(first.index)


def _hashed(frame: pd.DataFrame) -> np.ndarray:
    """Numbers that are equal where the values are, whatever their storage."""
    cells = frame.astype(object).where(frame.notna(), None).to_numpy()
    return np.frompyfunc(lambda cell: hash(cell if np.isscalar(cell) else str(cell)), 1, 1)(cells)


def _possible_orders(frame: pd.DataFrame, first: pd.DataFrame) -> Iterator[Ints]:
    """Where the first copy's rows are in another: by an identifier, by index, or as they stand."""
    for at, name in enumerate(first.columns):
        is_row_number = str(name).casefold() in _ROW_NUMBERS
        if is_row_number or is_identifier(name):
            own, wanted = pd.Index(frame.iloc[:, at]), pd.Index(first.iloc[:, at])
            if is_row_number and not wanted.isin(own).all():
                raise OdtrError(_DIFFERENT_PEOPLE)
            yield from _order_by(own, wanted)
    yield from _order_by(frame.index, first.index)
    yield np.arange(len(first))


def _order_by(own: pd.Index, wanted: pd.Index) -> Iterator[Ints]:
    if own.is_unique and wanted.is_unique and own.nlevels == wanted.nlevels:
        order = own.get_indexer(wanted)
        if (order >= 0).all():
            yield order


def _unimputed(copies: list[pd.DataFrame]) -> int | None:
    """The position of a copy that has all the gaps that the others share, and more."""
    gaps = [each.loc[:, ~each.columns.map(is_bookkeeping).to_numpy(bool)].isna() for each in copies]
    at = int(np.argmax([each.to_numpy().sum() for each in gaps]))
    own = gaps.pop(at)
    if not gaps or own.equals(gaps[0]) or not all(each.equals(gaps[0]) for each in gaps):
        return None
    return at if (own.to_numpy() >= gaps[0].to_numpy()).all() else None
