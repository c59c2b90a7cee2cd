"""What a result holds beside its dataset: its rules, how it was compared, and kept summaries.

Some summaries need the fitted rules or the data, which a saved file does not have. Each is computed
once and kept as plain data, so that the file can carry it.
"""

import json
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

from odtrformula.errors import NotFoundError, OdtrError, show, suggest
from odtrformula.inference.contrasts import Labels, contrast

Kept = dict[str, Any]  # plain data, which a file can hold as JSON


# Pickled results name this class and this module, so neither may be renamed.
class _Rules(dict[str, Any]):
    """The rules by label. A mistyped label gets a suggestion."""

    def __missing__(self, label: str) -> Any:
        raise NotFoundError(f"There is no rule {show([label])}. {suggest(label, self)}")


def contrast_of(rule: Labels, reference: Labels, scale: str = "difference") -> Callable:
    """Return a contrast as a function of a view. It copies the lists, which users may change."""
    return partial(contrast, rule=copy(rule), reference=copy(reference), scale=scale)


def keep(kept: dict[str, Kept], compute: Callable[[], Kept] | None, name: str, *about: str) -> Kept:
    """Return the summary `name` from `kept`, computing it on first use.

    `about` says which rule, stage or estimator it describes. `compute` is None for a result that
    has only what its file brought. A refusal is kept too, so a loaded result gives the same reason.
    """
    key = json.dumps([name, *about])
    # A kept refusal is only text. Computing again raises it with its class, which the report reads.
    if compute is not None and not is_kept(kept, name, *about):
        try:
            kept[key] = compute()
        except OdtrError as error:
            kept[key] = {"refusal": str(error)}
            raise
    if key not in kept:
        raise OdtrError(
            f"{name} needs more than this result holds. Call it on one that came from "
            "Model.fit, or that this version saved from such a one."
        )
    if "refusal" in kept[key]:
        raise OdtrError(kept[key]["refusal"])
    return kept[key]


def is_kept(kept: dict[str, Kept], name: str, *about: str) -> bool:
    """Whether `keep` can return this summary without computing it."""
    key = json.dumps([name, *about])
    return key in kept and "refusal" not in kept[key]
