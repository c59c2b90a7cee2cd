"""Turn bytes into text without guessing at a code page."""

import codecs
import re
from collections.abc import Callable, Iterable
from contextlib import suppress

from pandas.api import types

from odtrformula.errors import OdtrError
from odtrformula.io.columns import RawTable

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = {
    "cp1252": "Western Windows",
    "cp1250": "Central European",
    "cp1251": "Cyrillic",
    "mac_roman": "Mac",
    "cp932": "Japanese",
    "gbk": "Chinese",
}
# Bytes that the Western and Central European code pages read alike, placed where other
# scripts, Mac and DOS would not put them: accents inside Latin words, and lone signs.
_ACCENTS = "áâäçéëíîóôöúüßÁÂÄÇÉËÍÎÓÔÖÚÜ".encode("cp1252")
_SIGNS = "°±µ§©®\N{NO-BREAK SPACE}".encode("cp1252")
_PUNCTUATION = "€“”\N{EN DASH}\N{EM DASH}".encode("cp1252")
_UNMISTAKABLE = re.compile(
    rb"(?<=[A-Za-z])[%b]{1,2}|[%b]{1,2}(?=[A-Za-z])|[%b](?![\x80-\xff])|(?<![A-Za-z])[%b]"
    % (_ACCENTS, _ACCENTS, _SIGNS, _PUNCTUATION)
    + rb"|(?<=[A-Za-z])\x92(?=s\b|t\b)"
)


def decode_file(content: bytes, encoding: str | None) -> str:
    """Decode a text file. A byte-order mark outranks `encoding`."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(content)
    if encoding is None and b"\0" in content:
        line = content.count(b"\n", 0, content.index(b"\0")) + 1
        raise OdtrError(
            "It is neither text nor Excel, Stata, SPSS, SAS, R or Parquet data, or it is damaged: "
            f"line {line:,} holds a zero byte. Save the table again in one of those formats."
        )
    return _decode(content, encoding or _detect(content, lines=True))


def decoder(strings: Iterable[bytes], encoding: str | None) -> Callable[[bytes], str]:
    """Make a function that decodes any of a binary file's strings, judging them together."""
    settled = encoding or _detect(b"\n".join(strings), lines=False)
    return lambda string: _decode(string, settled)


def recode_latin_1(table: RawTable, encoding: str | None) -> None:
    """Decode anew a table that was read as Latin-1, which keeps every byte as it was."""
    kinds = [types.infer_dtype(column, skipna=True) for column in table.columns]
    text = [place for place, kind in enumerate(kinds) if kind == "string"]
    strings = set(table.names).union(
        *(table.columns[place].dropna().unique() for place in text),
        *(labels.values() for labels in table.labels.values()),
    )
    decode = decoder(sorted(string.encode("latin-1") for string in strings), encoding)
    recoded = {string: decode(string.encode("latin-1")) for string in strings}
    table.names = [recoded[name] for name in table.names]
    for place in text:
        table.columns[place] = table.columns[place].map(recoded)
    for labels in table.labels.values():
        labels.update({code: recoded[label] for code, label in labels.items()})
    for place, title in table.titles.items():
        with suppress(OdtrError, UnicodeError):  # a label cut in mid-letter must not stop the data
            table.titles[place] = decoder([raw := title.encode("latin-1")], encoding)(raw)


def iconv_name(encoding: str | None) -> str | None:
    """Spell a Python encoding as pyreadstat's C library knows it."""
    name = encoding and codecs.lookup(encoding).name
    return "macintosh" if name == "mac-roman" else name and name.replace("_", "-")


def _decode(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        near = content[max(start - 12, 0) : start + 12]
        raise OdtrError(
            f"Its text is not valid {encoding} near {near!r}. Give the right encoding=, "
            "or save it again if it is cut short or damaged."
        ) from error


def _unmarked_utf16(content: bytes) -> str | None:
    even, odd = content[0:4096:2], content[1:4096:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 4 and low.count(0) <= len(low) / 50:
            return name
    return None


def _detect(content: bytes, lines: bool) -> str:
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        # Text in a code page seldom passes for UTF-8 by chance.
        rest = content.decode("utf-8", errors="replace")
        if len(re.findall("[^\0-\x7f\ufffd]", rest)) > 2 * rest.count("\ufffd"):
            number = content.count(b"\n", 0, error.start) + 1
            near = content[max(error.start - 12, 0) : error.start + 12]
            raise OdtrError(
                f"It is mostly UTF-8, but {f'line {number:,}' if lines else 'one value'} is not "
                f"({near!r}). Retype that text, or give encoding= if the file is in a code page."
            ) from error
    else:
        return "utf-8"
    for line in content.splitlines():
        if not line.isascii() and not _UNMISTAKABLE.sub(b"", line).isascii():
            raise _unknown_code_page(line, content.splitlines().index(line) + 1 if lines else None)
    return "cp1252"


def _unknown_code_page(line: bytes, number: int | None) -> OdtrError:
    words = re.split(rb"[,;\t\" ]", line)
    word = next((word for word in words if not _UNMISTAKABLE.sub(b"", word).isascii()), line)[:40]
    readings = []
    for encoding, region in _CODE_PAGES.items():
        try:
            readings.append(f"{word.decode(encoding)!r} with encoding={encoding!r} ({region})")
        except UnicodeDecodeError:
            continue
    return OdtrError(
        "It is not UTF-8 and does not name its code page. "
        f"{f'Line {number:,}' if number else 'One value'} holds {'; '.join(readings)}. "
        "Give the encoding that reads right."
    )
