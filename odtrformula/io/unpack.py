"""Get a file's bytes, decompressed, within the limit on size."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from odtrformula.errors import OdtrError, shorten, show, suggest

MAX_UNPACKED_BYTES = 2 * 1024**3
BYTES_PER_CELL = 8

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_PACKED_SUFFIXES = {".gz", ".bz2", ".xz", ".zip"}


def check_size(size: float) -> None:
    """Refuse a file that would take more than the limit once unpacked."""
    if size > MAX_UNPACKED_BYTES:
        raise OdtrError(
            f"Unpacked, it is over the limit of {MAX_UNPACKED_BYTES / 1024**3:g} GiB. Save only "
            "the rows and columns that you need, or read it with pandas and pass the DataFrame."
        )


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table whose cells alone would pass the limit."""
    try:
        check_size(rows * columns * BYTES_PER_CELL)
    except OdtrError as error:
        raise OdtrError(f"It spans {rows:,} rows and {columns:,} columns. {error}") from None


@contextmanager
def damage_reported(kind: str, fix: str = "Save or copy it again.") -> Iterator[None]:
    """Turn whatever a library raises on a broken file into our error."""
    try:
        yield
    except (OdtrError, MemoryError, KeyboardInterrupt):
        raise
    except BaseException as error:
        # A panic in a Rust library is no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        cause = shorten(" ".join(str(error).split())) or type(error).__name__
        raise OdtrError(
            f"It is not a readable {kind} file, and may be cut short or damaged ({cause}). {fix}"
        ) from error


def unpack(path: Path) -> tuple[bytes, str]:
    """Return a file's content, and the suffix of its name without that of any compression."""
    content, name = _read_bytes(path), PurePosixPath(path.name.lower())
    if name.suffix in _PACKED_SUFFIXES:
        name = PurePosixPath(name.stem)
    if content.startswith(b"PK\x03\x04"):
        with damage_reported("zip or Excel"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
            if not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                member = _only_member(archive)
                content, name = archive.read(member), PurePosixPath(member.filename.lower())
    for signature, opener in _COMPRESSIONS.items():
        if re.match(signature, content):
            content = _decompress(content, opener)
            break
    if not content:
        raise OdtrError("It is empty. Save or copy it again.")
    return content, name.suffix


def _read_bytes(path: Path) -> bytes:
    if path.parts[:1] == ("~",):
        path = path.expanduser()
    try:
        if path.is_file():
            check_size(path.stat().st_size)
            return path.read_bytes()
        if path.exists():
            raise OdtrError("It is a folder or a device. Give the path of a data file.")
        nearby = sorted(item.name for item in path.parent.glob("*.*"))
    except OSError as error:
        raise OdtrError(
            f"It cannot be opened ({error.strerror}). Check its permissions, and close any "
            "program that has it open."
        ) from error
    hint = suggest(path.name, nearby)
    raise OdtrError(
        f"There is no such file in {str(path.parent.absolute())!r}. "
        + (hint if hint.startswith("Did you") else "Give the path of a file on this computer.")
    )


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    members = [
        member
        for member in archive.infolist()
        # macOS adds hidden files to the archives that it makes.
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    if len(members) != 1:
        raise OdtrError(
            f"It is a zip archive of {len(members)} files "
            f"({show(member.filename for member in members)}). Unzip it and read one."
        )
    if members[0].flag_bits & 1:
        raise OdtrError("It is a zip archive with a password. Unzip it first.")
    return members[0]


def _decompress(content: bytes, opener: Callable[..., Any]) -> bytes:
    with damage_reported("compressed"):
        # These formats state no reliable size, so measure first and keep nothing.
        with opener(io.BytesIO(content)) as stream:
            size = 0
            while block := stream.read(1 << 20):
                size += len(block)
                check_size(size)
        with opener(io.BytesIO(content)) as stream:
            return stream.read()
