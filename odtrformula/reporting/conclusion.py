"""A fit's answer in a few plain sentences. Printing, the command and the report all lead with it.

`explain.comparisons` makes the comparisons. This decides what they show, and words it.
"""

import html
import textwrap
from collections.abc import Collection, Iterator, Sequence
from itertools import product

import numpy as np
import xarray as xr

from odtrformula.core.limits import MAX_EMBEDDED_REGIMES
from odtrformula.errors import listed
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.explain import comparisons
from odtrformula.explain.best_possible import best_possible
from odtrformula.explain.comparisons import Comparison, Path
from odtrformula.inference.caveats import FEW_DIFFER, OUT_OF_RANGE, in_words, joined, rests_on_few
from odtrformula.inference.view import FitView
from odtrformula.reporting import display, table
from odtrformula.reporting.applies import if_estimable, is_randomised
from odtrformula.reporting.estimates import effect_style
from odtrformula.reporting.summaries import variable
from odtrformula.reporting.whom import whom_it_treats

_MOST = 3  # comparisons of one kind that are put into words; the table has them all
_MEASURES = {
    "binomial": "probability",
    "gaussian": "mean",
    "risk": "risk",
    "survival": "probability",
    "rmst": "restricted mean",
}


class Conclusion:
    """What a fit shows, in a few sentences, with the numbers behind them.

    Attributes
    ----------
    helps : dict
        For each learned rule's label, whether it clearly beat every way of treating everyone alike.
        False means that this was not shown, and not that personalising is useless.
    dataset : xarray.Dataset
        On `comparison`: the `estimate` of `rule` minus `reference`, its `std_error`, `ci_low`,
        `ci_high`, `p_value` and any `caveat`. ``conclusion[name]`` reads one of them.
    """

    def __init__(self, view: FitView) -> None:
        writer = _Writer(view)
        self._paragraphs = list(filter(None, writer.paragraphs()))
        self._writer = writer
        self.helps: dict[str, bool] = writer.helps

    @property
    def dataset(self) -> xr.Dataset:
        """The comparisons, unrounded.

        Examples
        --------
        >>> fit.conclusion().dataset["estimate"].dims
        ('comparison',)
        """
        found, name = self._writer.comparisons, self._writer.name
        columns = {key: [getattr(e, key) for e in found] for key in ("estimate", "std_error")}
        columns |= {"ci_low": [e.limits[0] for e in found], "ci_high": [e.limits[1] for e in found]}
        columns |= {key: [getattr(e, key) for e in found] for key in ("p_value", "caveat")}
        sides = {key: [name(getattr(e, key)) for e in found] for key in ("rule", "reference")}
        labels = [f"{a} - {b}" for a, b in zip(*sides.values(), strict=True)]
        coords = {key: ("comparison", each) for key, each in sides.items()} | {"comparison": labels}
        variables = {key: ("comparison", each) for key, each in columns.items()}
        return xr.Dataset(variables, coords, {"estimator": self._writer.estimator})

    @property
    def _pairs(self) -> set[tuple[str, str]]:
        """The pairs of rules whose plain difference need not be put into words again.

        Under a cost or a budget, a learned rule's plain difference from a static one would mislead.
        """
        writer = self._writer
        pairs = {
            (writer.name(each.rule), writer.name(each.reference)) for each in writer.effects[:_MOST]
        }
        return pairs | set(product(writer.alike, writer.listed))

    def _goes_beyond(self, shown: Collection[tuple[str, ...]]) -> bool:
        """Tell whether a learned rule has a comparison that these plain differences lack."""
        writer = self._writer
        return any(
            writer.has_cost(label) or (label, writer.name(each.reference)) not in shown
            for label, found in writer.alike.items()
            for each in found
        )

    def __getitem__(self, name: str) -> xr.DataArray:
        return variable(self.dataset, name, "conclusion")

    def __repr__(self) -> str:
        return "\n\n".join(textwrap.fill(each, table.WIDTH) for each in self._paragraphs)

    def _repr_html_(self) -> str:
        return table.for_notebook("".join(f"<p>{html.escape(p)}</p>" for p in self._paragraphs))

    def table(self) -> table.PublicationTable:
        """Tabulate every comparison that the conclusion rests on.

        Returns
        -------
        PublicationTable

        Examples
        --------
        >>> fit.conclusion().table().save("comparisons.md")
        """
        return self._writer.as_table()


def _is_sound(found: Comparison) -> bool:
    """Tell whether a comparison's interval can be relied on to show a difference."""
    is_doubted = rests_on_few(found.caveat) or OUT_OF_RANGE in found.caveat
    return not (is_doubted or np.isnan(found.std_error))


class _Writer:
    """Makes a fit's comparisons, and words them."""

    def __init__(self, view: FitView) -> None:
        self.view, self.settings = view, view.settings
        self.estimator = comparisons.lead_estimator(view)
        self.is_honest = ESTIMATORS[self.estimator].scheme != "whole_sample"
        self.listed = comparisons.listed_paths(view)
        self.effects = comparisons.treatment_effects(view)
        self.learned = display.learned_rules(view)
        tested = self.learned if self.is_honest else []
        self.alike = {label: comparisons.against_alike(view, label) for label in tested}
        # A cohort's own rules are often personalised already, so they are a question of their own.
        own = [each for each in view.labels if each not in (*self.listed, *self.learned)]
        own = own if self.settings.cohort else []
        self.known = {label: comparisons.against_listed(view, label, own) for label in tested}
        self.helps = dict.fromkeys(self.learned, False) | {
            label: all(self._side(each) > 0 for each in found)
            for label, found in self.alike.items()
        }
        by_rule = ([*self.alike[label], *self.known[label]] for label in tested)
        self.comparisons = [*self.effects, *(each for found in by_rule for each in found)]
        self.style = effect_style(view, np.array([each.std_error for each in self.comparisons]))

    def _side(self, found: Comparison) -> int:
        """Return 1 if the first rule is clearly better, -1 if clearly worse, and otherwise 0."""
        low, high = found.limits
        return self.settings.sign * (int(low > 0) - int(high < 0)) if _is_sound(found) else 0

    def _verdict(self, found: Comparison) -> str:
        """Word which side is better, if the interval shows it. A caveat makes that less firm."""
        firmly = "appears" if found.caveat else "is clearly"
        return {1: f"which {firmly} better", -1: f"which {firmly} worse"}.get(self._side(found), "")

    def name(self, side: str | Path | None) -> str:
        """Label one side of a comparison in the dataset: as it was listed, or else by its arms."""
        if side is None or isinstance(side, str):
            return side or "the same share at random"
        if label := comparisons.listed_as(side, self.listed):
            return label
        given = zip(self.settings.decisions, side, strict=True)
        parts = (f"{each.treatment}={each.arms[arm]}" for each, arm in given if arm is not None)
        return ", ".join(dict.fromkeys(parts))

    def words(self, side: str | Path | None) -> str:
        """Describe one side of a comparison, as "aspirin", "A1 = 1 then A2 = 0" or "'learned'"."""
        if side is None:
            return "treating the same share at random"
        if isinstance(side, str):
            return f"'{side}'"
        if self.settings.cohort:
            return f"{display.arm_words(self.view, side[0] or 0)} throughout"
        given = zip(self.view.stages, side, strict=True)
        arms = [display.arm_words(stage, arm) for stage, arm in given if arm is not None]
        if len(arms) > _MOST and len(set(side) - {None}) == 1:
            return f"{arms[0]} and likewise at every stage"
        return " then ".join(arms)

    def figures(self, found: Comparison) -> str:
        """Write "4.1 percentage points lower (95% CI 7.0 lower to 1.2 higher)", and any doubt."""

        def change(value: float, unit: str = "") -> str:
            return f"{self.style.number(abs(value))}{unit} {'lower' if value < 0 else 'higher'}"

        text = change(found.estimate, " percentage points" if self.settings.is_binary else "")
        if np.isnan(found.std_error):
            return text
        doubt = f"; in doubt: {in_words(found.caveat)}" if found.caveat else ""
        near, far = sorted(found.limits, key=abs)
        limits = " to ".join(map(change, found.limits))
        if near * far > 0:
            limits = f"{self.style.number(abs(near))} to {change(far)}"
        return f"{text} ({self.style.interval} {limits}{doubt})"

    def has_cost(self, label: str) -> bool:
        return any(each.any() for each in comparisons.costs_of(self.view, label))

    def paragraphs(self) -> Iterator[str]:
        yield " ".join(self._of_treatment())
        for label in self.learned:
            yield " ".join(self._of_personalising(label))
        if not self.learned:
            yield "No rule was learned. To find out whether personalising helps, fit 'optimal' too."

    def _of_treatment(self) -> Iterator[str]:
        """Say what each arm does against the control, if everyone got it."""
        if not self.effects and len(self.settings.decisions) > 1:
            yield "To compare treatment throughout with control throughout, fit both as rules."
        percent = "%" if self.settings.is_binary else ""
        for at, found in enumerate(self.effects[:_MOST]):
            arm, control = self.words(found.rule), self.words(found.reference)
            own, other = (self.style.number(each) + percent for each in found.values)
            if at == 0:
                subject = f"{display.subject(self.settings)} ({self.settings.better} is better)"
                yield f"If everyone got {control}, the {subject} would be {other}."
            verdict = self._verdict(found)
            if np.isnan(found.std_error):
                verdict = f"and {ESTIMATORS[self.estimator].title} gives no interval"
            verdict = verdict or "so the data do not show which is better"
            yield f"With {arm} it would be {own}, or {self.figures(found)}, {verdict}."
        if len(self.effects) > _MOST:
            yield "conclusion().table() has the other arms."
        if self.estimator != self.view.pick_estimator():
            yield f"This conclusion rests on {ESTIMATORS[self.estimator].title}."
        if not all(map(is_randomised, self.view.stages)):
            yield "Unless treatment was randomised, this assumes no unmeasured confounding."

    def _of_personalising(self, label: str) -> Iterator[str]:
        """Say whether a learned rule beat all that it had to, by how much, and whom it treats."""
        if not self.is_honest:
            yield (
                f"This fit cannot tell whether personalising by '{label}' helps, as the rule was "
                "valued on the people that it was learned from. Add 'cv_tmle' to estimators=."
            )
            return
        found, helps, sign = self.alike[label], self.helps[label], self.settings.sign
        # The rival to quote is the best of them or, if the rule failed, the best that it failed on.
        rivals = [each for each in found if helps or self._side(each) <= 0]
        rival = min(rivals, key=lambda each: sign * each.estimate)
        is_best = sign * rival.estimate <= min(sign * each.estimate for each in found)
        opening = "helps" if helps else "was not shown to help"
        if helps and (doubts := joined(each.caveat for each in found)):
            opening = f"appears to help (in doubt: {in_words(doubts)})"
        verb, beaten = "beat" if helps else "did not clearly beat", self._rivals(label)
        if net := self.has_cost(label):
            beaten += ", net of its cost"
        yield f"Personalising {opening}: the learned rule '{label}' {verb} {beaten}."
        words = self.words(rival.reference)
        if rival.reference is not None and not self.settings.cohort:
            words += " for everyone"
        if is_best:
            words = f"the choice with the best estimate ({words})"
        if FEW_DIFFER in rival.caveat or rival.is_same:
            own = comparisons.path_of(self.view, label)
            if own is not None and own == rival.reference:
                yield f"The rule simply gives everyone {self.words(own)}."
                yield from self._room_to_gain(label)
                return
        if rival.is_same:
            yield f"It found no reason to depart from {words}."
        elif FEW_DIFFER in rival.caveat:
            yield f"It differs from {words} for too few people to compare the two."
        else:
            worse = f", {self._verdict(rival)}" if self._side(rival) < 0 else ""
            measure = _MEASURES[self._measure] + (", allowing for the cost," if net else "")
            yield f"Against {words}, its {measure} is {self.figures(rival)}{worse}."
        yield from self._against_known(self.known[label])
        yield from whom_it_treats(self.view, label, helps)
        if not helps:
            yield from self._room_to_gain(label)

    def _room_to_gain(self, label: str) -> Iterator[str]:
        """Tell a study in which there is little to gain from one that is too small to say.

        Only the default learners are flexible enough for that limit to be offered unasked.
        """
        if not self.settings.rules[label].denoised:
            return
        found = if_estimable(lambda: best_possible(self.view, label))
        if found is None or rests_on_few(found.attrs["caveat"]):
            return
        most = self.style.number(found["ci_high"].sel(quantity="gain").item())
        unit = " percentage points" if self.settings.is_binary else ""
        columns = [self.settings.words(each) for each in self.settings.rules[label].columns]
        named = listed(columns) if 0 < len(columns) <= _MOST + 1 else "the same covariates"
        opening = f"The best possible rule on {named}"
        limit = f"upper {display.level(self.view)} limit, for patterns that the learners can see"
        if not float(most):
            yield f"{opening} would gain next to nothing ({most}{unit}; {limit})."
        else:
            yield (
                f"{opening} could still beat the best single treatment by up to {most}{unit} "
                f"({limit}). If so much would matter, the study is too small to tell."
            )

    @property
    def _measure(self) -> str:
        endpoint = self.settings.endpoint
        return endpoint.measure if endpoint else self.settings.family

    def _rivals(self, label: str) -> str:
        """Name what a learned rule had to beat, and anything that it was not compared with."""
        if comparisons.budget_of(self.view, label) is not None:
            control = display.arm_words(self.view.stages[0], 0)
            return f"both spending its budget at random and giving everyone {control}"
        if self.settings.cohort:
            return "giving everyone the same treatment throughout"
        if len(self.settings.decisions) == 1:
            return "giving everyone the same treatment"
        if comparisons.fixed_paths(self.view)[1]:
            return f"all {len(self.alike[label])} fixed sequences of treatment (embedded regimes)"
        return (
            "each arm given at every stage (the other fixed sequences were not compared, as there "
            f"are over {MAX_EMBEDDED_REGIMES})"
        )

    def _against_known(self, found: Sequence[Comparison]) -> Iterator[str]:
        verdicts = {1: "did better than", -1: "did worse than", 0: "did not clearly differ from"}
        parts = [
            f"{verdict} {listed(names)}"
            for side, verdict in verdicts.items()
            if (names := [self.words(each.reference) for each in found if self._side(each) == side])
        ]
        if parts:
            yield f"Of your own rules, it {', and '.join(parts)}."

    def as_table(self) -> table.PublicationTable:
        unit = display.units(self.settings)[1]
        rows = [
            {
                "Rule": self.words(each.rule),
                "Against": self.words(each.reference),
                f"Difference{unit} ({self.style.interval})": self.style.cell(
                    each.estimate, *each.limits
                ),
                "p-value": display.format_p(each.p_value),
                "Caveat": in_words(each.caveat),
            }
            for each in self.comparisons
        ]
        notes = [f"Estimated by {ESTIMATORS[self.estimator].title}."]
        notes += [
            f"The differences for '{label}' are net of its cost."
            for label in self.alike
            if self.has_cost(label)
        ]
        subject = f"{display.subject(self.settings)} ({self.settings.better} is better)"
        rows = rows or [{"Rule": "There was nothing to compare."}]
        text = "Rule", "Against", "Caveat"
        return table.from_records(f"Comparisons of the {subject}", rows, text, notes)
