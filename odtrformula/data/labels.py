"""Words for columns, in tables and plots."""

from collections.abc import Mapping

import pandas as pd

from odtrformula.errors import OdtrError, show, suggest


def read_labels(given: object, frame: pd.DataFrame, outcome: str) -> dict[str, str]:
    """Over those of the file that the frame came from. A calculated outcome can have one too."""
    names = [*map(str, frame.columns), outcome]
    own = frame.attrs.get("labels")
    found = {k: v for k, v in own.items() if _is_text(v)} if isinstance(own, Mapping) else {}
    if given is None:
        given = {}
    if not isinstance(given, Mapping) or not all(map(_is_text, given.values())):
        raise OdtrError(
            "labels= takes a dict from a column to its text, as in {'wt': 'Weight, kg'}."
        )
    for name in (name for name in given if str(name) not in names):
        raise OdtrError(
            f"labels= names {show([name])}, which is not a column. {suggest(name, names)}"
        )
    # Two columns with the same words could not be told apart.
    labels = pd.Series({str(name): text for name, text in {**found, **given}.items()}, dtype=object)
    labels = labels[labels.index.isin(names)]
    is_shared = labels.duplicated(keep=False)
    return {k: f"{text} ({k})" if is_shared[k] else text for k, text in labels.items()}


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip())
