"""The package's error and warning, and helpers that word them."""

import difflib
import importlib
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from types import ModuleType
from typing import Any

# The package calls itself through the others: in cached properties, `with` blocks and tasks.
_NOT_THE_USER = frozenset({"odtrformula", "functools", "contextlib", "joblib"})

_STAGED = re.compile(r"Stage ('.*?'|\".*?\"): (.*)", re.DOTALL)  # as `at_stage` writes it
_HEADED = re.compile(r"([A-Z][a-z]+(?: [a-z]+){1,2}): (.*)", re.DOTALL)  # as in "Few events: ..."
# A number in a note is a count or a size, and not the label of an arm or part of a name, if it is
# outside quotes and stands next to one of these words. Only such numbers may become a range.
_NUMBER = r"\d+(?:,\d{3})*(?:\.\d+)?(?:e[+-]\d+)?"
_FIGURE = re.compile(
    rf"(?<!\w)'[^']*'(?!\w)|(?<![\w.,-])(?P<count>{_NUMBER}) rows?\b"
    rf"|\b(?P<word>only|about|by|of|up to) (?P<size>{_NUMBER})(?![\w.,]*\w| rows?\b)"
)


class OdtrError(ValueError):
    """Input that cannot be analysed. The message gives the cause and the fix."""


class NotFoundError(OdtrError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would quote the whole message


class NotEstimableError(OdtrError):
    """A summary was asked for correctly, but computing it showed that these data cannot give it.

    The report leaves such a summary out. Users catch this as an `OdtrError`.
    """


class OdtrWarning(UserWarning):
    """The analysis ran, but something about it affects how to read the numbers."""


def warn(notes: str | Iterable[str]) -> None:
    """Raise a note, or each of several, as an `OdtrWarning` that points at the user's own line."""
    for note in [notes] if isinstance(notes, str) else notes:
        warnings.warn(note, OdtrWarning, stacklevel=_users_stack_level())


def _users_stack_level() -> int:
    """Count the frames from this function's caller out to the first one outside the package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _NOT_THE_USER:
            break
        frame, level = frame.f_back, level + 1
    return level


def at_stage(treatment: str | None, notes: Iterable[str]) -> list[str]:
    """Say which stage each note is about, where there are stages."""
    return [note if treatment is None else f"Stage {treatment!r}: {note}" for note in notes]


def once_for_all_stages(notes: Iterable[str], stages: Sequence[object]) -> list[str]:
    """Merge the notes from `at_stage` that say the same thing, apart from their figures.

    The merged note lists its stages, in the order of `stages`, and gives each figure as a range.
    """
    alike: dict[tuple[bool, str], list[tuple[str, str]]] = {}
    for note in notes:
        found = _STAGED.fullmatch(note)
        stage, text = (found[1], found[2]) if found else ("", note)
        wording = _FIGURE.sub(_without_figure, text) if found else text
        alike.setdefault((bool(found), wording), []).append((stage, text))
    merged = []
    for (is_staged, _), group in alike.items():
        text = _with_ranges([text for _, text in group])
        if is_staged:
            where = _name_stages({stage for stage, _ in group}, list(map(repr, stages)))
            headed = _HEADED.fullmatch(text)
            text = f"{headed[1]} at s{where[1:]}: {headed[2]}" if headed else f"{where}: {text}"
        merged.append(text)
    return merged


def _without_figure(found: re.Match[str]) -> str:
    if found["count"]:
        return "# rows"
    return f"{found['word']} #" if found["size"] else found[0]


def _with_ranges(texts: Sequence[str]) -> str:
    """Write the first of some texts that differ only in their figures, with the range of each."""
    by_figure = zip(*map(_FIGURE.finditer, texts), strict=True)

    def as_range(first: re.Match[str]) -> str:
        figures = {each["count"] or each["size"] for each in next(by_figure)}
        if len(figures) == 1:
            return first[0]
        low, *_, high = sorted(figures, key=lambda figure: float(figure.replace(",", "")))
        if first["count"]:
            return f"{low} to {high} rows"
        return f"up to {high}" if first["word"] == "up to" else f"{first['word']} {low} to {high}"

    return _FIGURE.sub(as_range, texts[0])


def _name_stages(found: Collection[str], stages: Sequence[str]) -> str:
    """Write "Stage 'A1'" or "Stages 'A1', 'A3' to 'A6'"."""
    parts = []
    for is_found, adjacent in groupby(stages, lambda name: name in found):
        names = list(adjacent)
        if is_found:
            parts += names if len(names) < 3 else [f"{names[0]} to {names[-1]}"]
    return f"{'Stage' if len(found) == 1 else 'Stages'} {listed(parts)}"


def listed(items: Sequence[object]) -> str:
    """Write "a, b and c"."""
    words = [str(item) for item in items]
    return shorten(" and ".join(filter(None, [", ".join(words[:-1]), words[-1]])), 1000)


@contextmanager
def naming_stage(treatment: str | None) -> Iterator[None]:
    """Likewise for an error."""
    try:
        yield
    except OdtrError as error:
        error.args = (*at_stage(treatment, [str(error)]),)
        raise


def _is_numpy_scalar(value: object) -> bool:
    return hasattr(value, "item") and getattr(value, "ndim", None) == 0


def show(values: Iterable[Any], most: int = 6) -> str:
    """List values for a message, cut short after `most`."""
    # NumPy scalars would print as np.int64(1).
    plain = [value.item() if _is_numpy_scalar(value) else value for value in values]
    shown = ", ".join(shorten(" ".join(repr(value).splitlines())) for value in plain[:most])
    return shown if len(plain) <= most else f"{shown} and {len(plain) - most:,} more"


def shorten(text: str, most: int = 120) -> str:
    """Cut text to a length that a message can carry."""
    return text if len(text) <= most else f"{text[: most - 3]}..."


def count(number: int, noun: str) -> str:
    """Write "1 row" or "2,000 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggest(name: object, choices: Iterable[object]) -> str:
    """Point to the choice nearest to `name`, or list the choices if none is near."""
    choices = list(choices)
    by_text = {str(choice).casefold(): choice for choice in choices}
    cutoff = 0.5 if len(str(name)) < 5 else 0.7  # one slip is much of a short name
    nearest = difflib.get_close_matches(str(name).casefold(), by_text, n=1, cutoff=cutoff)
    if nearest:
        return f"Did you mean {show([by_text[nearest[0]]])}?"
    return f"Choose from {show(choices, 20)}."


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of an argument's choices."""
    if not isinstance(value, str) or value not in choices:
        raise OdtrError(
            f"{argument}={show([value])} is not valid. Choose from {show(choices, 20)}."
        )


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise OdtrError(
            f"{purpose} needs the '{extra}' extra ({error}). "
            f'In the odtrformula source folder, run: pip install ".[{extra}]"'
        ) from error


def spans(positions: Sequence[int], labels: Sequence[Any]) -> str:
    """Name the numbered `labels` at some sorted positions briefly, as in "3, 7 to 12"."""
    firsts = [at for at in positions if at - 1 not in positions]
    lasts = [at for at in positions if at + 1 not in positions]
    return ", ".join(
        f"{labels[first]:g}" if first == last else f"{labels[first]:g} to {labels[last]:g}"
        for first, last in zip(firsts, lasts, strict=True)
    )
