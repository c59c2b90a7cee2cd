"""How a result prints, in a terminal and in a notebook."""

import html
import math
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from odtrformula.errors import count
from odtrformula.estimators import registry
from odtrformula.results.diagnostics import stability_notes
from odtrformula.results.inference import base_rules, is_ratio, pick_estimator, row_dim
from odtrformula.results.settings import read_settings

_WIDTH = 100
_TEXT_COLUMNS = ("rule", "contrast", "estimator", "estimand")
OPTIMISTIC = registry.LEARNED_ESTIMAND["whole_sample"]
AGAINST_ZERO = "Each p-value tests against zero, even where the expression is a ratio."
_TITLES = {
    "difference": "Differences in",
    "ratio": "Ratios of",
    "odds_ratio": "Odds ratios for",
    "derived": "Functions of",
}


@dataclass(frozen=True)
class _Table:
    title: str
    header: list[str]
    rows: list[list[str]]


def as_text(dataset: xr.Dataset) -> str:
    heading, tables, notes = _content(dataset)
    blocks = ["\n".join(heading)]
    for table in tables:
        cells = [table.header, *table.rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        pads = [str.ljust if name in _TEXT_COLUMNS else str.rjust for name in table.header]
        lines = (
            "  ".join(pad(c, w) for pad, c, w in zip(pads, row, widths, strict=True)).rstrip()
            for row in cells
        )
        blocks.append("\n".join([table.title, *(f"  {line}" for line in lines)]))
    if notes:
        blocks.append("\n".join(textwrap.fill(n, _WIDTH, subsequent_indent="  ") for n in notes))
    return "\n\n".join(blocks)


def as_html(dataset: xr.Dataset) -> str:
    heading, tables, notes = _content(dataset)
    parts = [f"<p><b>{html.escape(heading[0])}</b><br>{html.escape(heading[1])}</p>"]
    for table in tables:
        sides = ["left" if name in _TEXT_COLUMNS else "right" for name in table.header]
        rows = [_html_row("th", table.header, sides)]
        rows += [_html_row("td", row, sides) for row in table.rows]
        parts.append(f"<p><b>{html.escape(table.title)}</b></p><table>{''.join(rows)}</table>")
    parts += [f"<p>{html.escape(note)}</p>" for note in notes]
    # Without these classes a notebook would typeset a label that holds two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html_row(tag: str, cells: list[str], sides: list[str]) -> str:
    written = (
        f'<{tag} style="text-align:{side};padding:.2em .6em">{html.escape(cell)}</{tag}>'
        for cell, side in zip(cells, sides, strict=True)
    )
    return f"<tr>{''.join(written)}</tr>"


def decimals_for(dataset: xr.Dataset) -> int:
    """Enough places for two digits of a typical standard error."""
    errors, estimates = dataset["std_error"].values, np.abs(dataset["estimate"].values)
    sizes = (errors * estimates if is_ratio(dataset) else errors).ravel()
    if not (sizes > 0).any():
        sizes = estimates.ravel() / 10
    typical = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 0.01
    return int(np.clip(1 - math.floor(math.log10(typical)), 0, 15))


def _content(dataset: xr.Dataset) -> tuple[list[str], list[_Table], list[str]]:
    lead = pick_estimator(dataset)
    names = sorted(dataset["estimator"].values.tolist(), key=registry.PREFERRED.index)
    tables = [_table(dataset, f"Estimator: {lead}", [lead], leading=True)]
    if len(names) > 1:
        tables.append(_table(dataset, "Other estimators", names[1:], leading=False))
    return _heading(dataset), tables, result_notes(dataset)


def subject(settings: dict[str, Any]) -> str:
    return (
        f"{'probability' if settings['family'] == 'binomial' else 'mean'} of {settings['outcome']}"
    )


def title(dataset: xr.Dataset) -> str:
    settings, scale = read_settings(dataset), dataset.attrs.get("scale")
    opening = f"{_TITLES[scale]} the" if scale else "Value of each rule:"
    return f"{opening} {subject(settings)} ({settings['better']} is better)"


def marked(estimand: str) -> str:
    return f"{estimand} (optimistic)" if estimand == OPTIMISTIC else estimand


def _heading(dataset: xr.Dataset) -> list[str]:
    settings = read_settings(dataset)
    facts = [count(dataset.sizes["obs"], "row")]
    if settings["rows_dropped"]:
        facts[0] += f" ({settings['rows_dropped']:,} dropped)"
    if dataset.attrs["clustered"]:
        facts.append(count(len(set(dataset["cluster"].values)), "cluster"))
    if settings["weights"]:
        facts.append(f"weighted by {settings['weights']}")
    facts += [count(settings["n_folds"], "fold"), f"seed {dataset.attrs['random_seed']}"]
    return [title(dataset), ", ".join(facts)]


def _table(dataset: xr.Dataset, caption: str, estimators: list[str], leading: bool) -> _Table:
    dim, places = row_dim(dataset), decimals_for(dataset)

    def number(value: float) -> str:
        return "" if np.isnan(value) else f"{value + 0.0:.{places}f}"

    rows = []
    for label in dataset[dim].values:
        for name in estimators:
            at = dataset[["estimate", "std_error", "ci_low", "ci_high", "estimand"]].sel(
                {dim: label, "estimator": name}
            )
            low, high, estimand = at["ci_low"].item(), at["ci_high"].item(), at["estimand"].item()
            row = {dim: " ".join(str(label).splitlines())} | (
                {} if leading else {"estimator": name}
            )
            row["estimate"] = number(at["estimate"].item())
            row["std_error"] = number(at["std_error"].item())
            interval = "" if np.isnan(low) else f"{number(low)} to {number(high)}"
            row[f"{100 * dataset.attrs['ci_prob']:g}% interval"] = interval
            if "p_value" in dataset:
                row["p_value"] = format_p(dataset["p_value"].loc[label, name].item())
            if leading and "share" in dataset:
                for arm, share in dataset["share"].sel(rule=label)[1:].to_series().items():
                    row[f"given {arm}"] = f"{share:.0%}"
            row["estimand"] = marked(estimand)
            rows.append(row)
    return _Table(caption, list(rows[0]), [list(row.values()) for row in rows])


def format_p(p: float) -> str:
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def result_notes(dataset: xr.Dataset) -> list[str]:
    """What a reader must know about these numbers."""
    settings, notes = read_settings(dataset), []
    if (dataset["estimand"].values == OPTIMISTIC).any():
        notes.append(
            "Optimistic: the learned rule was scored on the rows that chose it. Report a "
            "cross-validated value ('cv_tmle' or 'online')."
        )
    if is_ratio(dataset):
        notes.append("std_error is on the log scale.")
    if dataset.attrs.get("scale") == "derived":
        notes.append(AGAINST_ZERO)
    warnings = [f"Warning: {warning}" for warning in settings["warnings"]]
    return notes + instability(dataset) + warnings


def instability(dataset: xr.Dataset) -> list[str]:
    settings = read_settings(dataset)
    rules = base_rules(dataset) if "rule" in dataset.dims else list(settings["rules"])
    has_online = "online" in dataset["estimator"].values
    return stability_notes(settings, list(dict.fromkeys(rules)), has_online)
