"""R expressions as trees: a parser, and R's own way of printing them.

Text is only ever parsed, never run. Python's parser will not do: `^`, `!`, `:`, `%in%` and dotted
names all mean something else there.
"""

import functools
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from pymim import limits
from pymim.errors import InputError
from pymim.support.display import format_number


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Text:
    value: str


@dataclass(frozen=True)
class Truth:
    value: bool


@dataclass(frozen=True)
class Call:
    """A function call. As in R, operators and parentheses are calls too."""

    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[str, ...]  # one for each argument; "" where it is positional


Node: TypeAlias = Name | Number | Text | Truth | Call

_BINARY = {
    "~": 1, "|": 2, "&": 3, "==": 5, "!=": 5, "<": 5, ">": 5, "<=": 5, ">=": 5, "+": 6, "-": 6,
    "*": 7, "/": 7, "%in%": 8, "%%": 8, "%/%": 8, ":": 9, "^": 11,
}  # fmt: skip
_UNARY = {"!": 4, "-": 10, "+": 10}
_ALIASES = {"**": "^", "&&": "&", "||": "|"}
_TIGHT = {"^", ":", "/", "%%", "%/%"}
_CONSTANTS: dict[str, Node] = {
    "TRUE": Truth(True),
    "FALSE": Truth(False),
    "Inf": Number(float("inf")),
}
_RESERVED = {
    *_CONSTANTS, "NA", "NaN", "NULL", "if", "else", "for", "while", "repeat", "function", "in",
    "next", "break", "NA_integer_", "NA_real_", "NA_character_",
}  # fmt: skip
_NAME = r"(?:[^\W\d_]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)L?
    |(?:splines|stats|base|survival|rms)::(?P<qualified>{_NAME})
    |(?P<name>{_NAME})
    |`(?P<quoted>(?:[^`\\]|\\.)+)`
    |"(?P<double>(?:[^"\\]|\\.)*)"|'(?P<single>(?:[^'\\]|\\.)*)'
    |(?P<operator>%in%|%/%|%%|\*\*|&&|\|\||[=!<>]=|:(?!:)|[-+*/^~|&!<>(),=]))""",
    re.VERBOSE,
)


def call(function: str, *arguments: Node) -> Call:
    return Call(function, arguments, ("",) * len(arguments))


def is_call(node: Node, *functions: str) -> bool:
    return isinstance(node, Call) and node.function in functions


def unwrapped(node: Node) -> Node:
    """Without any brackets or I() around it."""
    while isinstance(node, Call) and is_call(node, "(", "I") and node.arguments:
        node = node.arguments[0]
    return node


def composed(text: str) -> str:
    """With each accented letter as one character, however the system that wrote it stores them."""
    return unicodedata.normalize("NFC", text)


@functools.lru_cache(maxsize=256)
def parse(text: str) -> Node:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(
            f"The expression has {len(text)} characters, past the limit of "
            f"{limits.FORMULA_CHARACTERS}. Shorten it; '.' stands for all other columns."
        )
    parser = _Parser(composed(text))
    tree = parser.expression(0, 0)
    if parser.peek() != ("end", ""):
        raise parser.unexpected()
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text.strip()
        self.tokens: list[tuple[str, str]] = []
        self.position = 0
        offset = 0
        while offset < len(self.text):
            match = _TOKEN.match(self.text, offset)
            if match is None or match.lastgroup is None:
                raise self.error(f"{self.text[offset:].strip()[:12]!r} is not supported")
            kind, value = match.lastgroup, match[match.lastgroup]
            if kind == "operator":
                value = _ALIASES.get(value, value)
            self.tokens.append((kind, re.sub(r"\\(.)", r"\1", value)))
            offset = match.end()

    def error(self, cause: str, remedy: str = "") -> InputError:
        remedy = remedy or "Write it as in R, with unusual column names in backticks: `BMI (kg)`."
        return InputError(f"Cannot read {self.text[:120]!r}: {cause}. {remedy}")

    def unexpected(self) -> InputError:
        kind, value = self.peek()
        if (kind, value) == ("operator", "="):
            return self.error("'=' is out of place", "Compare with '=='.")
        return self.error("it ends too early" if kind == "end" else f"{value!r} is out of place")

    def peek(self, ahead: int = 0) -> tuple[str, str]:
        at = self.position + ahead
        return self.tokens[at] if at < len(self.tokens) else ("end", "")

    def accept(self, operator: str) -> bool:
        found = self.peek() == ("operator", operator)
        self.position += found
        return found

    def expect(self, operator: str) -> None:
        if not self.accept(operator):
            raise self.unexpected()

    def expression(self, weakest: int, depth: int) -> Node:
        self.check_depth(depth)
        left = self.operand(depth)
        while True:
            kind, operator = self.peek()
            strength = _BINARY.get(operator, -1) if kind == "operator" else -1
            if strength < weakest:
                return left
            self.position += 1
            depth += 1
            right = self.expression(strength + (operator != "^"), depth)
            left = call(operator, left, right)
            if strength == _BINARY["<"] == _BINARY.get(self.peek()[1]):
                raise self.error("comparisons cannot be chained", "Join them with '&'.")

    def check_depth(self, depth: int) -> None:
        if depth > limits.FORMULA_DEPTH:
            raise self.error(
                f"it chains or nests more than {limits.FORMULA_DEPTH} operations",
                "Shorten it; '.' stands for all other columns.",
            )

    def operand(self, depth: int) -> Node:
        kind, value = self.peek()
        if kind == "end" or (kind == "operator" and value not in (*_UNARY, "(")):
            raise self.unexpected()
        self.position += 1
        if kind == "number":
            return Number(float(value))
        if kind in ("double", "single"):
            return Text(value)
        if kind == "operator" and value == "(":
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return call("(", inner)
        if kind == "operator":
            return call(value, self.expression(_UNARY[value], depth + 1))
        if self.accept("("):
            return self.function_call(value, depth)
        if kind == "name" and value in _CONSTANTS:
            return _CONSTANTS[value]
        if kind == "name" and value in _RESERVED:
            raise self.error(
                f"{value} is a reserved word of R",
                "Test for missing values with is.na(); put a column of that name in backticks.",
            )
        return Name(value)

    def function_call(self, function: str, depth: int) -> Call:
        arguments: list[Node] = []
        keywords: list[str] = []
        while not self.accept(")"):
            if arguments:
                self.expect(",")
            named = self.peek()[0] == "name" and self.peek(1) == ("operator", "=")
            keywords.append(self.peek()[1] if named else "")
            self.position += 2 * named
            arguments.append(self.expression(0, depth + 1))
        return Call(function, tuple(arguments), tuple(keywords))


def walk(node: Node) -> Iterator[Node]:
    """Every node, arguments before their call."""
    if isinstance(node, Call):
        for argument in node.arguments:
            yield from walk(argument)
    yield node


def _quote(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


def deparse(node: Node) -> str:
    """The text that R's `deparse` gives, from which R builds coefficient names."""
    match node:
        case Name(name):
            plain = re.fullmatch(_NAME, name) and name not in _RESERVED
            return name if plain else _quote(name, "`")
        case Number(number):
            return format_number(number)
        case Text(text):
            return _quote(text, '"')
        case Truth(truth):
            return "TRUE" if truth else "FALSE"
    parts = list(map(deparse, node.arguments))
    if node.function == "(":
        return f"({parts[0]})"
    if node.function in _BINARY and len(parts) == 2:
        return (node.function if node.function in _TIGHT else f" {node.function} ").join(parts)
    if node.function in _UNARY:
        return node.function + parts[0]
    named = (
        f"{key} = {part}" if key else part for key, part in zip(node.keywords, parts, strict=True)
    )
    return f"{node.function}({', '.join(named)})"


def bind(node: Call, parameters: tuple[str, ...], required: int = 1) -> dict[str, Node]:
    """Matches arguments to parameters as R does: by name, by unique prefix, then by position."""
    bound: dict[str, Node] = {}
    pairs = list(zip(node.keywords, node.arguments, strict=True))
    misfit = InputError(
        f"Cannot match the arguments of {deparse(node)}. "
        f"Write it as {node.function}({', '.join(parameters)}); no other argument is supported."
    )
    for keyword, argument in pairs:
        if keyword:
            fits = [name for name in parameters if name.startswith(keyword)]
            fits = [keyword] if keyword in fits else fits
            if len(fits) != 1 or fits[0] in bound:
                raise misfit
            bound[fits[0]] = argument
    free = [name for name in parameters if name not in bound]
    positional = [argument for keyword, argument in pairs if not keyword]
    bound.update(zip(free, positional, strict=False))
    if len(positional) > len(free) or any(name not in bound for name in parameters[:required]):
        raise misfit
    return bound


FACTOR_FUNCTIONS = frozenset({"factor", "as.factor", "ordered", "as.ordered", "relevel"})
CROSSINGS = ("interaction", "strata")
SWITCHES = {"T": True, "F": False}
_BUILT_IN_NAMES: dict[str, Node] = {"pi": Number(np.pi), "T": Truth(True), "F": Truth(False)}
_SWITCH_KEYWORDS = (
    "raw",
    "center",
    "scale",
    "ordered",
    "right",
    "include.lowest",
    "drop",
    "fixed",
    "ignore.case",
)


def with_constants(node: Node, columns: Collection[str]) -> Node:
    """R's pi, T and F, unless a column has that name."""
    if isinstance(node, Call):
        # A switch keeps its spelling, which is part of a coefficient's name.
        arguments = (
            x if keyword in _SWITCH_KEYWORDS else with_constants(x, columns)
            for keyword, x in zip(node.keywords, node.arguments, strict=True)
        )
        return replace(node, arguments=tuple(arguments))
    if isinstance(node, Name) and node.name in _BUILT_IN_NAMES and node.name not in columns:
        return _BUILT_IN_NAMES[node.name]
    return node


def columns_in(node: Node) -> list[str]:
    """The columns that an expression reads, in order of appearance."""
    if not isinstance(node, Call):
        return [node.name] if isinstance(node, Name) else []
    names: list[str] = []
    for keyword, argument in zip(node.keywords, node.arguments, strict=True):
        abbreviated = isinstance(argument, Name) and argument.name in SWITCHES
        if not (abbreviated and keyword in _SWITCH_KEYWORDS):
            names += columns_in(argument)
    return list(dict.fromkeys(names))


def columns_tested_for_equality(nodes: Iterable[Node]) -> set[str]:
    parts = (part for node in nodes for part in walk(node) if is_call(part, "==", "!=", "%in%"))
    return {name for part in parts for name in columns_in(part)}


def columns_used_as_labels(nodes: Iterable[Node], compared: bool = False) -> set[str]:
    """The columns that the user wraps in factor(), or, if `compared`, sets against quoted text."""
    names: set[str] = set()
    for part in (part for node in nodes for part in walk(node)):
        if isinstance(part, Call):
            quoted = part.function in ("==", "!=", "%in%") and any(
                isinstance(inner, Text) for inner in walk(part)
            )
            if part.function in (*FACTOR_FUNCTIONS, *CROSSINGS, "as.character", "grepl") or (
                compared and quoted
            ):
                names |= {item.name for item in part.arguments if isinstance(item, Name)}
    return names


def calls(text: str, function: str) -> bool:
    """Whether an expression or formula calls this function anywhere."""
    return any(is_call(node, function) for node in walk(parse(text)))
