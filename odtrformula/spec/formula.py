"""Expand a formula into its terms.

The term algebra is formulaic's and R's. It is done here, not by formulaic's parser, so that an
oversized expansion is refused before it is built and every name is checked, even a removed one.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from odtrformula.core.limits import MAX_DESIGN_COLUMNS, MAX_TERM_ORDER
from odtrformula.errors import OdtrError, shorten
from odtrformula.spec.expression import Expression, Scope
from odtrformula.spec.syntax import Node, parse, quote_name

Term = tuple[str, ...]  # the text of each factor
Terms = dict[frozenset[str], Term]
Dot = Mapping[str, Expression | None]  # what "." stands for, and each as read already, if it was
_QUOTED_OR_TILDE = re.compile(r"""([`"'])(?:\\.|(?!\1).)*\1|(~)""", re.DOTALL)


@dataclass(frozen=True)
class Formula:
    """The right side of a formula: terms, lowest order first, and the factors in them."""

    terms: tuple[Term, ...]
    factors: dict[str, Expression]
    intercept: bool = True

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(c for factor in self.factors.values() for c in factor.columns))


def split_formula(text: object, argument: str) -> tuple[str, str]:
    """The text on each side of the ``~``."""
    if not isinstance(text, str):
        raise OdtrError(f"{argument} must be text, such as 'Y ~ A * W' or '~ W', not {text!r}.")
    for match in _QUOTED_OR_TILDE.finditer(text):
        if match[2]:
            return text[: match.start()].strip(), text[match.end() :].strip()
    raise OdtrError(
        f"{argument} {shorten(text)!r} has no '~'. Write the response, then ~, then the terms."
    )


def parse_terms(text: str, names: Collection[str], dot: Dot, scope: Scope) -> Formula:
    """Expand a right side. ``.`` stands for the factors written in `dot`."""
    if not text:
        raise OdtrError("The formula has nothing after '~'. Write its terms, or 1 for none.")
    expansion = _Expansion(text, names, dot, scope)
    terms = tuple(sorted(expansion.expand(parse(text)).values(), key=len))
    used = {factor for term in terms for factor in term}
    factors = {key: factor for key, factor in expansion.factors.items() if key in used}
    if not terms and not expansion.intercept:
        raise OdtrError(f"The formula '~ {shorten(text)}' has no terms. Write 1 for a constant.")
    return Formula(terms, factors, expansion.intercept)


class _Expansion:
    def __init__(self, text: str, names: Collection[str], dot: Dot, scope: Scope) -> None:
        self.text = text
        self.names = names
        self.dot = dot
        self.scope = scope
        self.factors: dict[str, Expression] = {}
        self.intercept = True
        self.has_dot = False
        self._spelling: dict[object, str] = {}

    def expand(self, node: Node, removing: bool = False) -> Terms:
        if node.kind == "literal" and node.value in (0, 1):
            self.intercept = bool(node.value) != removing
            return {}
        if node.kind == "unary" and node.value in "+-":
            inner = self.expand(node.children[0], removing != (node.value == "-"))
            return inner if node.value == "+" else {}
        if node.kind == "chain":
            return self._chain(node, removing)
        if node.kind == "name" and node.value == ".":
            self.has_dot = True
            return self._collect((self._factor(*factor),) for factor in self.dot.items())
        if node.kind in ("name", "column"):
            text = quote_name(node.value)
            if removing and f"factor({text})" in self.dot:
                return self._collect([(self._factor(text),), (self._factor(f"factor({text})"),)])
            return self._collect([(self._factor(text),)])
        if node.kind in ("call", "attribute", "braces"):
            return self._collect([(self._factor(self._source(node)),)])
        raise self._not_a_term(node)

    def _source(self, node: Node) -> str:
        return self.text[node.start : node.end]

    def _not_a_term(self, node: Node) -> OdtrError:
        source = shorten(self._source(node))
        if node.kind == "chain" and "|" in node.value and node.children[0].kind != "chain":
            return OdtrError(
                f"Random effects such as ({source}) are not supported. Pass the group to Model as "
                "cluster=, or add it as a covariate with factor(). For a logical 'or', use I()."
            )
        return OdtrError(
            f"{source!r} is not a term of a formula. Wrap a calculation in I(), and put a column "
            "name in `backticks`; for a random effect, pass the group as cluster=."
        )

    def _factor(self, text: str, read: Expression | None = None) -> str:
        """Register a factor under its first spelling, so that spacing does not split it in two."""
        shape = tuple((node.kind, node.value, len(node.children)) for node in parse(text).walk())
        if self._spelling.setdefault(shape, text) not in self.factors:
            self.factors[text] = read or Expression(text, self.names, self.scope)
        return self._spelling[shape]

    def _chain(self, node: Node, removing: bool) -> Terms:
        terms = self.expand(node.children[0], removing)
        for symbol, child in zip(node.value, node.children[1:], strict=True):
            if symbol == "^":
                terms = self._power(terms, child)
                continue
            if symbol not in ("+", "-", "*", ":", "/", "%in%"):
                raise self._not_a_term(node)
            right = self.expand(child, removing != (symbol == "-"))
            if symbol == "+":
                terms.update({key: term for key, term in right.items() if key not in terms})
            elif symbol == "-":
                terms = {key: term for key, term in terms.items() if key not in right}
            elif symbol == "*":
                terms = self._collect(
                    [*terms.values(), *right.values(), *self._cross(terms, right)]
                )
            elif symbol == ":":
                terms = self._collect(self._cross(terms, right)) or terms or right
            elif symbol == "/":
                nested = self._cross(self._joined(terms), right)
                terms = self._collect([*terms.values(), *nested])
            else:
                terms = self._collect(self._cross(terms, self._joined(right)))
            self._check_size(len(terms))
        return terms

    def _power(self, base: Terms, exponent: Node) -> Terms:
        order = exponent.value
        if exponent.kind != "literal" or not isinstance(order, float) or order % 1 or order < 1:
            raise OdtrError(
                f"In '~ {shorten(self.text)}', ^ crosses terms and needs a whole number. For a "
                "power of a column, write I(x^2)."
            )
        if len(base) == 1 and order > 1 and not self.has_dot:
            (term,) = base.values()
            raise OdtrError(
                f"In a formula ^ crosses terms, so {':'.join(term)}^{order:g} would be no power "
                f"at all. Write I({'*'.join(term)}^{order:g})."
            )
        terms = base
        for _ in range(int(min(order, len(base))) - 1):
            terms = self._collect([*terms.values(), *self._cross(terms, base)])
        return terms

    def _joined(self, terms: Terms) -> Terms:
        return self._collect([tuple(dict.fromkeys(f for term in terms.values() for f in term))])

    def _cross(self, left: Terms, right: Terms) -> Iterable[Term]:
        crossed = (tuple(dict.fromkeys(a + b)) for a in left.values() for b in right.values())
        return self._collect(crossed).values()

    def _collect(self, terms: Iterable[Term]) -> Terms:
        collected: Terms = {}
        for term in filter(None, terms):
            collected.setdefault(frozenset(term), term)
            self._check_size(len(collected))
            if len(term) > MAX_TERM_ORDER:
                raise OdtrError(
                    f"'~ {shorten(self.text)}' has an interaction of more than {MAX_TERM_ORDER} "
                    "factors, which is the limit. Leave high-order interactions to the learners."
                )
        return collected

    def _check_size(self, n_terms: int) -> None:
        if n_terms > MAX_DESIGN_COLUMNS:
            raise OdtrError(
                f"'~ {shorten(self.text)}' expands past the limit of {MAX_DESIGN_COLUMNS:,} design "
                "columns. Use fewer interactions; learners='auto' can find them unlisted."
            )
