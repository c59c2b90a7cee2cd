"""Parse text with R's operator precedence, accepting Python's spellings too.

Python's own parser would read ``a > 1 & b < 2`` as ``a > (1 & b) < 2`` and ``x^2`` as XOR.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from odtrformula.core.limits import MAX_FORMULA_LENGTH, MAX_NESTING
from odtrformula.errors import OdtrError, shorten

NodeKind = Literal[
    "name", "column", "literal", "unary", "chain", "call", "attribute", "list", "braces"
]


@dataclass(frozen=True, eq=False)
class Node:
    """One piece of an expression.

    `value` is the name, the literal, the unary operator, the operators between a chain's
    children, or the keyword (or None) of each argument of a call, whose first child is the
    function. A "column" is a quoted name, which can only mean a column.
    """

    kind: NodeKind
    value: Any
    children: tuple["Node", ...]
    start: int
    end: int

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


_TOKEN = re.compile(
    r"""(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?(?!\w))
      | (?P<name>(?:[A-Za-z][\w.]*:::?(?=[A-Za-z]))?(?:[^\W\d]|\.)(?:[\w.]|[\u0300-\u036f])*)
      | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<column>`(?:[^`\\]|\\.)*`)
      | (?P<operator>%in%|%%|%/%|\*\*|//|&&|\|\||[<>=!]=|[-+*/^:~!&|<>=%,()\[\]{}])
      | (?P<space>\s+)""",
    re.VERBOSE | re.DOTALL,
)
_SYNONYMS = {"or": "|", "||": "|", "and": "&", "&&": "&", "not": "!", "**": "^"}
_LITERALS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "None": None, "NULL": None}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_NOT, _SIGN, _POWER = 4, 10, 11
_PRECEDENCE = {
    "~": 1,
    "|": 2,
    "&": 3,
    **dict.fromkeys((*COMPARISONS, "in", "not in"), 5),
    **dict.fromkeys(("+", "-"), 6),
    **dict.fromkeys(("*", "/", "%", "//"), 7),
    **dict.fromkeys(("%in%", "%%", "%/%"), 8),
    ":": 9,
    "^": _POWER,
}


def parse(text: str) -> Node:
    if len(text) > MAX_FORMULA_LENGTH:
        raise OdtrError(
            f"The formula or expression has {len(text):,} characters; the limit is "
            f"{MAX_FORMULA_LENGTH:,}. Use '.' for many columns, or compute terms as columns."
        )
    return _Parser(text).whole()


def quote_name(name: str) -> str:
    """Write a column name so that it can only be read as that name."""
    reserved = name in _SYNONYMS or name in _LITERALS or name == "in"
    if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_.]*", name) and not reserved:
        return name
    return "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"


def quote_value(value: Any) -> str:
    """Write a level or an arm as a literal."""
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, int | float):
        text = str(value).removesuffix(".0")
        return {"inf": "Inf", "-inf": "-Inf", "nan": "NA"}.get(text, text)
    return "'" + str(value).replace("\\", "\\\\").replace("'", "\\'") + "'"


def _unquote(text: str) -> str:
    escapes = {"n": "\n", "t": "\t"} | {mark: mark for mark in "\\'\"`"}
    return re.sub(r"\\(.)", lambda m: escapes.get(m[1], m[0]), text[1:-1], flags=re.DOTALL)


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [*self._tokenize(), Token("end", "", len(text), len(text))]
        self.at = 0
        self.depth = 0

    def _tokenize(self) -> Iterator[Token]:
        position = 0
        while position < len(self.text):
            match = _TOKEN.match(self.text, position)
            if match is None:
                character = self.text[position]
                if character in "\"'`":
                    raise self._error(position, f"the quote {character} is never closed")
                if character == "$":
                    raise self._error(position, "write the column's name alone, without data$")
                raise self._error(
                    position,
                    f"{character!r} is not expected. Put an unusual column name in `backticks`",
                )
            kind, word = str(match.lastgroup), match[0]
            if kind == "name":
                word = word.rpartition(":")[2]  # splines::ns is ns
            if word == "not" and (rest := re.compile(r"\s+in\b").match(self.text, match.end())):
                match, kind, word = rest, "operator", "not in"
            elif word in _SYNONYMS or word == "in":
                kind, word = "operator", _SYNONYMS.get(word, word)
            if kind != "space":
                yield Token(kind, word, position, match.end())
            position = match.end()

    def _error(self, position: int, problem: str) -> OdtrError:
        return OdtrError(
            f"Cannot read {shorten(self.text)!r} at character {position + 1}: {problem}."
        )

    def _unexpected(self, wanted: str) -> OdtrError:
        token = self.tokens[self.at]
        if token.kind == "end":
            return self._error(token.start, f"it ends where {wanted} should follow")
        if self.text[token.start - 1 : token.end] == "::":
            return self._error(token.start, "leave out the package's name and its ::")
        if token.text == "=":
            return self._error(token.start, "write == to compare")
        hint = ". Put a name with spaces in `backticks`" if token.kind == "name" else ""
        return self._error(token.start, f"found {token.text!r} in place of {wanted}{hint}")

    def _operator(self) -> str:
        token = self.tokens[self.at]
        return token.text if token.kind == "operator" else ""

    def _close(self, mark: str) -> int:
        if self._operator() != mark:
            raise self._unexpected(repr(mark))
        self.at += 1
        return self.tokens[self.at - 1].end

    def whole(self) -> Node:
        node = self._expression(0)
        if self.tokens[self.at].kind != "end":
            raise self._unexpected("an operator")
        if _height(node) > 3 * MAX_NESTING:
            raise self._too_deep()
        return node

    def _too_deep(self) -> OdtrError:
        return OdtrError(
            f"{shorten(self.text)!r} is nested too deeply; the limit is {MAX_NESTING} levels. "
            "Compute the inner parts as columns first."
        )

    def _nested(self, floor: int) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self._too_deep()
        node = self._expression(floor)
        self.depth -= 1
        return node

    def _expression(self, floor: int) -> Node:
        """Operators of one precedence form a flat chain, so that long sums are not deep."""
        start = self.tokens[self.at].start
        left = self._operand()
        while (level := _PRECEDENCE.get(self._operator(), 0)) > floor:
            operators, operands = [], [left]
            while _PRECEDENCE.get(self._operator()) == level:
                operators.append(self._operator())
                self.at += 1
                binds_right = level == _POWER
                operands.append(self._nested(level - 1) if binds_right else self._expression(level))
            end = self.tokens[self.at - 1].end
            left = Node("chain", tuple(operators), tuple(operands), start, end)
        return left

    def _operand(self) -> Node:
        token, operator = self.tokens[self.at], self._operator()
        if operator in ("!", "~", "-", "+"):
            self.at += 1
            inner = self._nested(_SIGN if operator in "+-" else _NOT)
            end = self.tokens[self.at - 1].end
            return Node("unary", "!" if operator == "~" else operator, (inner,), token.start, end)
        node = self._atom()
        while True:
            following = self.tokens[self.at]
            if self._operator() == "(" and node.kind in ("name", "attribute"):
                node = self._call(node, token.start)
            elif self._operator() == "[":
                raise self._error(
                    following.start, "subscripts are not supported. Compute the column first"
                )
            elif following.kind == "name" and re.fullmatch(r"(\.\w+)+", following.text):
                self.at += 1
                node = Node("attribute", following.text[1:], (node,), token.start, following.end)
            else:
                return node

    def _atom(self) -> Node:
        token, operator = self.tokens[self.at], self._operator()
        if token.kind == "end" or operator not in ("", "(", "[", "{"):
            raise self._unexpected("a name or a value")
        self.at += 1
        leaf = Node("literal", None, (), token.start, token.end)
        if token.kind == "number":
            return replace(leaf, value=float(token.text.removesuffix("L")))
        if token.kind == "string":
            return replace(leaf, value=_unquote(token.text))
        if token.kind == "column":
            return replace(leaf, kind="column", value=_unquote(token.text))
        if token.kind == "name":
            if token.text in _LITERALS:
                return replace(leaf, value=_LITERALS[token.text])
            return replace(leaf, kind="name", value=token.text)
        if operator == "{":
            inner = self._nested(0)
            return Node("braces", None, (inner,), token.start, self._close("}"))
        closer = ")" if operator == "(" else "]"
        _, items = self._arguments(closer, keywords=False)
        is_group = operator == "(" and len(items) == 1 and self.tokens[self.at - 1].text != ","
        end = self._close(closer)
        return items[0] if is_group else Node("list", None, items, token.start, end)

    def _call(self, function: Node, start: int) -> Node:
        self.at += 1
        keywords, arguments = self._arguments(")", keywords=True)
        end = self._close(")")
        if function.value == "Q" and len(arguments) == 1 and arguments[0].kind == "literal":
            return Node("column", str(arguments[0].value), (), start, end)
        return Node("call", keywords, (function, *arguments), start, end)

    def _arguments(
        self, closer: str, keywords: bool
    ) -> tuple[tuple[str | None, ...], tuple[Node, ...]]:
        names: list[str | None] = []
        values = []
        while self._operator() != closer:
            token = self.tokens[self.at]
            named = keywords and token.kind == "name" and self.tokens[self.at + 1].text == "="
            self.at += 2 * named
            names.append(token.text.replace(".", "_") if named else None)
            values.append(self._nested(0))
            if self._operator() != ",":
                break
            self.at += 1
        return tuple(names), tuple(values)


def _height(node: Node) -> int:
    height, level = 0, [node]
    while level:
        height, level = height + 1, [child for parent in level for child in parent.children]
    return height
