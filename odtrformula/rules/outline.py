"""A rule in words: a tree's questions and leaves, as plain data that a saved result can hold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypedDict

from odtrformula.core.arrays import Label
from odtrformula.core.limits import SMALLEST_SHOWN


class Outline(TypedDict, total=False):
    """A node of a tree. A leaf has an arm, and any other node a question and its two answers."""

    arm: Label
    people: int
    unit: str  # what `people` counts, if not people
    effects: dict[str, float]  # of each arm but the control
    question: str
    column: str  # with which the question starts
    yes: "Outline"
    no: "Outline"


@dataclass(frozen=True)
class Description:
    """What an ensemble does: its equations, or else a tree that mimics it, and how closely."""

    equations: list[str] | None = None
    mimic: Outline | None = None
    mimic_agreement: float | None = None


def question_words(node: Outline, words: Callable[[str], str]) -> str:
    """Return a node's question, with its column's name replaced by what `words` gives for it."""
    column = node.get("column", "")
    return words(column) + node["question"].removeprefix(column)


def leaf_facts(leaf: Outline, factor: int = 1) -> list[str]:
    """List a leaf's size and its effects, which are multiplied by `factor`.

    The effects among very few people are withheld, as they would disclose those people's outcomes.
    """
    if "people" not in leaf:
        return []
    effects = leaf.get("effects", {}) if leaf["people"] >= SMALLEST_SHOWN else {}
    unit = " points" if factor == 100 else ""
    digits = 3 if factor == 1 else 2
    counted = leaf.get("unit", "person" if leaf["people"] == 1 else "people")
    facts = [f"{leaf['people']:,} {counted}"]
    for arm, effect in effects.items():
        name = f"effect of {arm}" if len(effects) > 1 else "effect"
        facts.append(f"{name} {factor * effect:+.{digits}g}{unit}")
    return facts


def outline_lines(outline: Outline, treatment: str, indent: str = "") -> list[str]:
    """Print a tree as nested if and else statements."""
    if "arm" in outline:
        facts = "; ".join(leaf_facts(outline))
        line = f"{indent}{treatment} = {outline['arm']}"
        return [f"{line}  ({facts})" if facts else line]
    return [
        f"{indent}if {outline['question']}:",
        *outline_lines(outline["yes"], treatment, indent + "    "),
        f"{indent}else:",
        *outline_lines(outline["no"], treatment, indent + "    "),
    ]


def description_lines(description: Description, treatment: str) -> list[str]:
    mimic, agreement = description.mimic, description.mimic_agreement
    if mimic is None or agreement is None:
        return description.equations or []
    if "arm" in mimic:
        return [f"It gives {treatment} = {mimic['arm']} to {whom(agreement)} in the study."]
    opening = f"This tree agrees with it for {whom(agreement)} in the study:"
    return [opening, *outline_lines(mimic, treatment, "    ")]


def whom(share: float) -> str:
    """Put a share of people into words, and never round less than everyone up to "100%"."""
    return "everyone" if share > 1 - 1e-9 else f"{min(share, 0.99):.0%} of people"
