"""Write a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from odtrformula.errors import OdtrError

PathLike = str | os.PathLike[str]


def check_target(path: PathLike) -> Path:
    """Return the file that `path` names, or raise an error if none can be written there."""
    if not isinstance(path, str | os.PathLike):
        raise OdtrError(f"Give the path of a file, not a {type(path).__name__}.")
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise OdtrError(f"Cannot write {str(path)!r}: its folder does not exist. Make it first.")
    if target.exists() and not target.is_file():
        raise OdtrError(f"Cannot write {str(path)!r}: it is a folder or a device. Name a file.")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft beside `path`, which takes its place once the block has succeeded."""
    target = check_target(path)
    draft = target.with_name(f".{secrets.token_hex(8)}.draft")
    try:
        draft.touch(exist_ok=False)
        if target.exists():  # before any data goes in, so that a private file stays private
            shutil.copymode(target, draft)
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    except OSError as error:
        raise OdtrError(
            f"Cannot write {str(path)!r} ({error.strerror or error}). Any earlier file is "
            "unchanged; check the disk and the permissions, and close it in other programs."
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str, encoding: str = "utf-8") -> None:
    """Write a text file whole or not at all, leaving its line endings as they are."""
    with replacing(path) as draft:
        draft.write_text(text, encoding=encoding, newline="")
