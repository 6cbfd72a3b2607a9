"""Puts an R expression or the terms of a formula into words, for readers who do not know R."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pymim.reading.expressions.syntax import (
    CROSSINGS,
    FACTOR_FUNCTIONS,
    Call,
    Name,
    Node,
    Number,
    Text,
    deparse,
    is_call,
)
from pymim.reading.formula import Formula
from pymim.support.display import in_words

_OPERATORS = {
    "==": "=", "!=": "≠", "<": "<", "<=": "≤", ">": ">", ">=": "≥", "&": "and", "|": "or",
    "+": "+", "-": "−", "*": "×", "/": "/", ":": "to", "%%": "modulo", "^": "to the power",
}  # fmt: skip
_FUNCTIONS = {
    "log": "log {}", "sqrt": "the square root of {}", "abs": "the absolute value of {}",
    "scale": "standardized {}", "poly": "a polynomial in {}", "cut": "bands of {}",
    "ns": "a natural spline in {}", "rcs": "a restricted cubic spline in {}",
    "bs": "a B-spline in {}", "s": "a penalized spline in {}", "is.na": "{} is missing",
}  # fmt: skip
_CONVERSIONS = ("I", "as.numeric", "as.integer", "as.character", "as.Date", *FACTOR_FUNCTIONS)
_POWERS = {Number(2): "squared", Number(3): "cubed"}


def _is_compound(node: Node) -> bool:
    return is_call(node, *_OPERATORS, "%in%", "I")


@dataclass(frozen=True)
class Wording:
    """`label` gives the words for a column."""

    label: Callable[[str], str]

    def of(self, node: Node) -> str:
        match node:
            case Name(name):
                return self.label(name)
            case Text(text):
                return text or "blank"
            case Call():
                return self._comparison(node) or self._call(node)
        return deparse(node)

    def _operand(self, node: Node) -> str:
        return f"({self.of(node)})" if _is_compound(node) else self.of(node)

    def _comparison(self, node: Call, negated: bool = False) -> str:
        """The tests that read as "is" or "is not". Empty for anything else."""
        verb = "is not" if negated != (node.function == "!=") else "is"
        match node.function, node.arguments:
            case (("!" | "("), (Call() as inner,)) if node.function == "!" or negated:
                return self._comparison(inner, negated != (node.function == "!"))
            case "is.na", (column,):
                return f"{self.of(column)} {verb} missing"
            case (("==" | "!="), (column, Text(""))):
                return f"{self.of(column)} {verb} blank"
            case "%in%", (column, values):
                listed = values.arguments if isinstance(values, Call) else ()
                choices = map(self.of, listed if is_call(values, "c") else [values])
                return f"{self.of(column)} {verb} {in_words(choices, 'or')}"
        return ""

    def _call(self, node: Call) -> str:
        function, (first, *rest) = node.function, node.arguments or (Text(" "),)
        if function == "(":
            return f"({self.of(first)})"
        if function == "!":
            return f"not {self._operand(first)}"
        if function == "^" and rest[0] in _POWERS:
            return f"{self._operand(first)} {_POWERS[rest[0]]}"
        if function in _OPERATORS:
            if not rest:
                return _OPERATORS[function] + self.of(first)
            return f"{self.of(first)} {_OPERATORS[function]} {self.of(rest[0])}"
        if function in CROSSINGS:
            return " × ".join(map(self.of, node.arguments))
        if function in _CONVERSIONS and (not rest or function in FACTOR_FUNCTIONS):
            return self.of(first)
        named = [
            f"{keyword} = {self.of(x)}" if keyword else self.of(x)
            for keyword, x in zip(node.keywords, node.arguments, strict=True)
        ]
        if function == "c":
            return ", ".join(named)
        if function in _FUNCTIONS:
            words = _FUNCTIONS[function].format(self._operand(first))
            return f"{words} ({', '.join(named[1:])})" if rest else words
        return f"{function}({', '.join(named)})"

    def _variable(self, node: Node) -> str:
        if node == Name("."):
            return "every other column"
        return self.of(node) + (" (as categories)" if is_call(node, *FACTOR_FUNCTIONS) else "")

    def product(self, variables: Sequence[Node]) -> str:
        """An interaction, with brackets around any arithmetic in it."""
        words = [self._variable(node) for node in variables]
        pairs = zip(words, map(_is_compound, variables), strict=True)
        return " × ".join(f"({x})" if is_compound and words[1:] else x for x, is_compound in pairs)

    def terms(self, formula: Formula) -> str:
        """Such as "arm, age and arm × age"."""
        terms = [self.product([formula.variables[at] for at in term]) for term in formula.terms]
        terms += [f"{self.of(node)} as an offset" for node in formula.offsets]
        words = in_words(terms) or "no covariates"
        return words if formula.intercept else f"{words}, with no intercept"
