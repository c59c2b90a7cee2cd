"""One self-contained page. It is drawn from the dataset alone, and shows no single person."""

import base64
import contextlib
import io
import warnings
from collections.abc import Iterator
from importlib import resources
from typing import Any

import numpy as np
import xarray as xr

from odtrformula.errors import OdtrError, import_extra
from odtrformula.reporting import diagnostic_plots, diagnostic_tables, rule_plots
from odtrformula.reporting.axes import Canvas
from odtrformula.reporting.baseline import baseline_table
from odtrformula.reporting.escaping import for_html
from odtrformula.reporting.estimates import estimates_table
from odtrformula.reporting.forest_plot import forest
from odtrformula.reporting.methods import methods
from odtrformula.reporting.table import PublicationTable
from odtrformula.results import display, stored
from odtrformula.results.contrasts import contrast
from odtrformula.results.diagnostics import diagnostics
from odtrformula.results.gain import gain_caveats
from odtrformula.results.inference import pick_estimator
from odtrformula.results.settings import read_settings

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_COVARIATES_SHOWN = 2


def default_contrasts(dataset: xr.Dataset) -> list[xr.Dataset]:
    """Each learned rule against each known one or, without both kinds, each against the last."""
    labels = dataset["rule"].values.tolist()
    learned = [label for label in labels if label in dataset["learned_rule"].values]
    known = [label for label in labels if label not in learned]
    rules, references = (learned, known) if learned and known else (labels[:-1], labels[-1:])
    return [contrast(dataset, rules, references, "difference")] if rules else []


def page(dataset: xr.Dataset, contrasts: list[xr.Dataset], title: str | None) -> str:
    matplotlib = import_extra("matplotlib", "report", "The report")
    settings = read_settings(dataset)
    title = title or f"Treatment rules for {settings['treatment']} and {settings['outcome']}"
    # The salt makes the page the same every time; text is left for the browser's fonts to draw.
    drawing = {"svg.hashsalt": "odtrformula", "svg.fonttype": "none", "text.usetex": False}
    with matplotlib.rc_context(drawing), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        sections = {
            "Warnings": _warnings(dataset),
            "Data": [_table(_baseline(dataset, settings))],
            "Methods": [_paragraph(methods(dataset))],
            "Values": _estimates([dataset]),
            "Contrasts": _estimates(contrasts),
            "Rules": _rules(dataset, settings),
            "Diagnostics": _diagnostics(dataset),
            "Seed and versions": _provenance(dataset, settings),
        }
        written = {name: "\n".join(parts) for name, parts in sections.items()}
    body = "\n".join(f"<h2>{name}</h2>\n{text}" for name, text in written.items() if text)
    style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{for_html(title)}</title>\n<style>\n{style}</style>\n</head>\n<body>\n<main>\n"
        f"<h1>{for_html(title)}</h1>\n{_paragraph(settings['formula'], 'note')}\n{body}\n"
        "</main>\n</body>\n</html>\n"
    )


def _paragraph(text: str, kind: str = "text") -> str:
    return f'<p class="{kind}">{for_html(text)}</p>'


def _table(table: PublicationTable) -> str:
    return f'<div class="table">{table.to_html()}</div>'


def _figure(ax: Any, caption: str) -> str:
    picture = io.BytesIO()
    ax.figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
    text = for_html(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'


def _warnings(dataset: xr.Dataset) -> list[str]:
    notes = display.instability(dataset) + read_settings(dataset)["warnings"]
    return [_paragraph(note, "warning") for note in notes] or [_paragraph("There were none.")]


def _baseline(dataset: xr.Dataset, settings: dict[str, Any]) -> PublicationTable:
    return baseline_table(
        stored.stored_sample(dataset),
        settings["treatment"],
        dataset["arm"].values.tolist(),
        settings["outcome"],
        dataset["covariates"].values,
        {name: settings["covariate_levels"][name] for name in dataset["covariate"].values},
    )


def _estimates(results: list[xr.Dataset]) -> Iterator[str]:
    for result in results:
        yield _table(estimates_table(result))
        yield _figure(forest(result, None, Canvas()), f"{display.title(result)}.")
        lead = pick_estimator(result)
        if others := [name for name in result["estimator"].values if name != lead]:
            yield _table(estimates_table(result, others, heading="Other estimators"))


def _rules(dataset: xr.Dataset, settings: dict[str, Any]) -> Iterator[str]:
    yield _table(diagnostic_tables.rules_table(dataset))
    for label in dataset["rule"].values:
        rule = settings["rules"][label]
        if "tree" in rule or rule["kind"] == "optimal":
            yield f"<h3>The rule: {for_html(label)}</h3>"
        if "agreement" in rule:
            yield _paragraph(
                f"Two of its fold-specific versions give the same arm to {rule['agreement']:.0%} "
                "of people, on average."
            )
        if "tree" in rule:
            yield _figure(rule_plots.tree(dataset, label, Canvas()), "The tree.")
        elif rule["kind"] == "optimal":
            if len(rule["learners"]) > 1:
                ax = diagnostic_plots.learner_weights(dataset, label, Canvas())
                yield _figure(ax, "The weight of each learner in the rule.")
            with contextlib.suppress(OdtrError):  # it has no out-of-fold blips
                yield from _blip_figures(dataset, label, rule["columns"])


def _blip_figures(dataset: xr.Dataset, label: str, columns: list[str]) -> Iterator[str]:
    caption = "Blips: each person's estimated effect, from the rule learned without their fold."
    yield _figure(rule_plots.blip(dataset, label, None, Canvas()), caption)
    yield _figure(
        rule_plots.gain(dataset, label, Canvas()),
        "The gain from treating people in order of their blips, before any cost or constraint. "
        + " ".join(gain_caveats(dataset)),
    )
    blips = dataset["blip"].sel(scheme="other_folds", learned_rule=label).values
    covariates = [(name, *stored.stored_covariate(dataset, name)) for name in columns]
    covariates.sort(key=lambda covariate: -_explained(blips, *covariate[1:]))
    for covariate in covariates[:_COVARIATES_SHOWN]:
        ax = rule_plots.blip(dataset, label, covariate, Canvas())
        yield _figure(
            ax, f"Blips by {covariate[0]}. The spread is between people, not an interval."
        )


def _explained(blips: Any, values: Any, levels: list[Any] | None) -> float:
    """How much the mean blip differs between groups of a covariate."""
    if levels is None:
        values = np.searchsorted(np.nanquantile(values, np.arange(1, 10) / 10), values)
    group = np.unique(values, return_inverse=True)[1]
    totals = [np.bincount(group, blip - blip.mean()) for blip in blips.T]
    return float((np.square(totals) / np.bincount(group)).sum())


def _diagnostics(dataset: xr.Dataset) -> Iterator[str]:
    checks = diagnostics(dataset)
    yield _table(diagnostic_tables.followers_table(checks))
    yield _table(diagnostic_tables.propensity_table(checks))
    arms = dataset["arm"].values.tolist()
    for arm in arms[1:] if len(arms) == 2 else arms:
        ax = diagnostic_plots.propensity(dataset, arm, Canvas())
        yield _figure(ax, f"Overlap: the probability of {arm}, by the arm that was given.")
    if (learners := diagnostic_tables.learners_table(dataset)) is not None:
        yield _table(learners)


def _provenance(dataset: xr.Dataset, settings: dict[str, Any]) -> list[str]:
    versions = ", ".join(f"{name} {version}" for name, version in settings["versions"].items())
    return [_paragraph(f"Random seed {dataset.attrs['random_seed']}. Fitted with {versions}.")]
