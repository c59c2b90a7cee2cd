"""Read a data frame from an R file.

rdata parses the file. Its converter is not used: it converts every object in a workspace,
merges columns of one name, and drops dates and haven's labels.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.errors import OdtrError, import_extra, show, warn
from odtrformula.io.clocks import DAY, Clock
from odtrformula.io.columns import RawTable
from odtrformula.io.decoding import decoder
from odtrformula.io.options import Options
from odtrformula.io.unpack import BYTES_PER_CELL, check_size, damage_reported

_LATIN_1, _UTF_8 = 1 << 2, 1 << 3
# Any other difftime stays a number in its own units, as R shows it.
_CLOCKS = {"Date": Clock(DAY, "1970-01-01"), "POSIXct": Clock(1, "1970-01-01")}


def read_r_data(content: bytes, options: Options) -> RawTable:
    """Read an .rds or .RData file. Nothing in it is evaluated."""
    parser = import_extra("rdata.parser", "report", "Reading an R file")
    fix = "A fitted model in a workspace has this effect too: save the data alone, with saveRDS()."
    with damage_reported("R", fix):
        with warnings.catch_warnings():
            # rdata remarks on the file's suffix, and on objects that are never used here.
            warnings.simplefilter("ignore")
            parsed = parser.parse_data(content, altrep_constructor_dict=_expanders(parser))
        root = parsed.object
        if _kind(root) == "LIST":
            objects = dict(_pairs(root))
        elif _kind(root) == "VEC" and not _is_frame(root) and "names" in _attributes(root):
            objects = dict(zip(_names(_attributes(root)["names"]), root.value, strict=True))
        else:
            objects = {"data": root}
        frames = [name for name, item in objects.items() if _is_frame(item)]
        if not frames:
            raise OdtrError("It holds no data frame. In R, save as.data.frame() of the data.")
        frame = objects[options.choose(frames, frames, "data frame")]
        stated = parsed.extra.encoding
        # In R's C locale the file claims ASCII, whatever bytes it holds.
        stated = None if stated in ("ANSI_X3.4-1968", "US-ASCII", "ASCII") else stated
        return _to_table(frame, decoder(_unmarked_strings(frame), options.encoding or stated))


def _expanders(parser: Any) -> dict[bytes, Callable[[Any], Any]]:
    """Adjust how rdata expands the vectors that R stores in short."""
    expanders = dict(parser.DEFAULT_ALTREP_MAP)
    expanded = 0

    def within_limit(expand: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def sequence(state: Any) -> Any:
            nonlocal expanded
            expanded += state.value[0] * BYTES_PER_CELL
            check_size(expanded)
            return expand(state)

        return sequence

    def numbers_as_text(state: Any) -> Any:
        # rdata spells NA as a word, and keeps more digits than R's 15.
        numbers = _floats(state.value[0])
        rounded = np.array([float(f"{number:.15g}") for number in numbers])
        source = replace(state.value[0], value=rounded)
        spell = parser.DEFAULT_ALTREP_MAP[b"deferred_string"]
        info, strings = spell(replace(state, value=(source, state.value[1])))
        for place in np.flatnonzero(np.isnan(numbers)):
            strings[place].value = None
        return info, strings

    for name in (b"compact_intseq", b"compact_realseq"):
        expanders[name] = within_limit(expanders[name])
    return expanders | {b"deferred_string": numbers_as_text}


def _kind(item: Any) -> str:
    return item.info.type.name


def _pairs(item: Any) -> Iterator[tuple[str, Any]]:
    while item is not None and _kind(item) == "LIST":
        symbol = item.tag.referenced_object or item.tag
        yield symbol.value.value.decode(errors="replace"), item.value[0]
        item = item.value[1]


def _attributes(item: Any) -> dict[str, Any]:
    return dict(_pairs(item.attributes))


def _names(item: Any) -> list[str]:
    return [(string.value or b"").decode(errors="replace") for string in item.value]


def _classes(item: Any) -> list[str]:
    attributes = _attributes(item)
    return _names(attributes["class"]) if "class" in attributes else []


def _is_frame(item: Any) -> bool:
    return _kind(item) == "VEC" and "data.frame" in _classes(item)


def _unmarked_strings(item: Any) -> Iterator[bytes]:
    if _kind(item) == "STR":
        for string in item.value:
            if string.value and not string.info.gp & (_LATIN_1 | _UTF_8):
                yield string.value
    attributes = _attributes(item)
    parts = [attributes.get(name) for name in ("names", "row.names", "levels", "labels")]
    for part in [*parts, *(item.value if _is_frame(item) else ())]:
        if part is not None:
            yield from _unmarked_strings(part)


def _floats(item: Any) -> np.ndarray:
    values = np.ma.filled(item.value.astype(float), np.nan)
    # R's NA is a signalling NaN, on which NumPy's arithmetic warns.
    return np.where(np.isnan(values), np.nan, values)


def _values(item: Any, decode: Callable[[bytes], str]) -> np.ndarray:
    if _kind(item) != "STR":
        return _floats(item)
    strings = np.full(len(item.value), None, dtype=object)
    for place, string in enumerate(item.value):
        if string.value is None:
            continue
        if string.info.gp & _UTF_8:
            strings[place] = string.value.decode()
        elif string.info.gp & _LATIN_1:
            # R reads its "latin1" as the Windows code page.
            strings[place] = string.value.decode("cp1252")
        else:
            strings[place] = decode(string.value)
    return strings


def _to_table(frame: Any, decode: Callable[[bytes], str]) -> RawTable:
    attributes = _attributes(frame)
    row_names = _values(attributes["row.names"], decode)
    # R stores its default row names as NA and their count.
    numbered = len(row_names) == 2 and pd.isna(row_names[0])
    rows = int(abs(row_names[1])) if numbered else len(row_names)
    table = RawTable([], [], row_names=None if numbered else pd.Series(row_names))
    left_out = []
    for name, item in zip(_values(attributes["names"], decode), frame.value, strict=True):
        if _kind(item) not in ("LGL", "INT", "REAL", "STR") or len(item.value) != rows:
            left_out.append(name)
            continue
        labels = _attributes(item).get("labels")
        if labels is not None and "names" in _attributes(labels):
            words = _values(_attributes(labels)["names"], decode)
            pairs = zip(_values(labels, decode), words, strict=True)
            table.labels[len(table.names)] = {code: word or "" for code, word in pairs}
        title = _attributes(item).get("label")
        if title is not None and _kind(title) == "STR" and len(title.value) == 1:
            with suppress(OdtrError, UnicodeError):
                table.titles[len(table.names)] = _values(title, decode)[0] or ""
        for kind in _CLOCKS.keys() & _classes(item):
            zone = _attributes(item).get("tzone") if kind == "POSIXct" else None
            table.clocks[len(table.names)] = replace(
                _CLOCKS[kind], zone=_names(zone)[0] if zone else ""
            )
        table.names.append(name or "")
        table.columns.append(_to_column(item, decode))
    if left_out:
        warn(
            f"Left out {show(left_out)}: a column must hold one number or word for each row. "
            "To use a list or matrix column, split it into plain columns in R."
        )
    return table


def _to_column(item: Any, decode: Callable[[bytes], str]) -> pd.Series:
    attributes, classes = _attributes(item), _classes(item)
    if "integer64" in classes:
        # bit64 keeps whole numbers in the bits of doubles, the lowest standing for NA.
        whole = np.asarray(item.value).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    values = _values(item, decode)
    if "factor" in classes:
        # A level can itself be NA.
        recoded, levels = pd.factorize(_values(attributes["levels"], decode))
        codes = np.append(-1, recoded)[np.nan_to_num(values).astype(int)]
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered="ordered" in classes))
    column = pd.Series(values)
    if _kind(item) == "LGL":
        return column.astype("boolean")
    if "na_values" in attributes:
        column = column.mask(column.isin(_values(attributes["na_values"], decode)))
    if "na_range" in attributes:
        column = column.mask(column.between(*_values(attributes["na_range"], decode)))
    return column
