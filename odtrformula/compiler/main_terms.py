"""Find the covariates behind a formula, for default models and learners without a formula."""

from collections.abc import Collection

from odtrformula.compiler.factors import declared_categories
from odtrformula.data.table import Table
from odtrformula.spec.expression import Expression
from odtrformula.spec.formula import Formula
from odtrformula.spec.functions import FACTOR_FUNCTIONS
from odtrformula.spec.gaps import find_gaps
from odtrformula.spec.syntax import quote_name


def main_terms(terms: Collection[Expression], table: Table, treatment: str) -> list[Expression]:
    """Return a term for each column that these terms read, except the treatment.

    A calculation that deals with its columns' gaps, such as ``ifelse(smoker, cigs, 0)``, stands
    in for those columns, as it would if the user had added it to the data.
    """
    surveys = [find_gaps(term, table, treatment) for term in terms]
    sources = [(gaps.expression, node) for gaps in surveys for node in gaps.sources]
    as_written = {term.text: term for term in terms if term.is_column}
    # The columns that some term reads directly, so that their gaps are filled in any case.
    plain = {term.label_of(node) for term, node in sources if node in term.column_at}
    categories = declared_categories(terms)
    found: dict[str, Expression] = {}

    def add(text: str) -> None:
        if text not in found:
            found[text] = as_written.get(text) or Expression(text, table.names, {})

    for term, node in sources:
        columns = term.columns_under(node)
        incomplete = {name for name in columns if table.gaps(name).any()}
        if node in term.column_at or treatment in columns or (incomplete and incomplete <= plain):
            for name in (name for name in columns if name != treatment):
                column = quote_name(name)
                if name in plain or name not in incomplete:
                    add(f"factor({column})" if name in categories else column)
                # A calculation that reads the treatment cannot be a covariate itself.
                elif table.coding(name).kind != "numeric" or name in categories:
                    add(f"addNA({column})")
                else:
                    add(f"coalesce({column}, median({column}, na.rm=TRUE))")
                    add(f"is.na({column})")
        else:
            is_wrapped = term.function in FACTOR_FUNCTIONS and node in term.root.children
            part = term.part(term.root if is_wrapped else node)
            found.setdefault(part.text, part)
    return list(found.values())


def additive(terms: Collection[Expression]) -> Formula:
    """Return the formula that adds these terms, with no interaction."""
    return Formula(tuple((term.text,) for term in terms), {term.text: term for term in terms})
