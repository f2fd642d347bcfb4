"""Read expressions and MATLAB matrix text. Nothing is executed: the text only ever drives this grammar."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from itertools import pairwise

from . import limits
from .errors import InputError, at, quoted, suggestion
from .tokens import END, Token, tokenize
from .values import FUNCTIONS, Algebra, Value

_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_INSTEAD = {
    "inv": "To divide by a matrix, give it as E or mass.",
    "log10": "Write log(x)/log(10).",
    "log2": "Write log(x)/log(2).",
    "atan2": "Where x is positive, write atan(y/x).",
    **{f"{name}d": f"Write {name}(x*pi/180)." for name in ("sin", "cos", "tan")},
    **{f"{name}d": f"Write {name}(x)*180/pi." for name in ("asin", "acos", "atan")},
}
"""For MATLAB's functions whose nearest name here would give another value."""
_DISPLAYED_FACTOR = re.compile(r"1\.0+e[-+][0-9]+")
_OPEN, _CLOSE = Token("symbol", "[", False), Token("symbol", "]", False)


def parse(text: str, algebra: Algebra, names: Mapping[str, Value]) -> Value:
    """The value of a text such as `-k/m`, `[0 1; -k -c]` or `A0 + k*A1`."""
    return _Parser(_statement(tokenize(text)), algebra, names).whole()


def _statement(tokens: list[Token]) -> list[Token]:
    """The tokens without a leading `name =` or final `;`, and with brackets round bare rows."""
    first = next((i for i, token in enumerate(tokens) if token.text != "\n"), len(tokens))
    last = len(tokens)
    while last > first and tokens[last - 1].text in ("\n", ";"):
        last -= 1
    tokens = tokens[first:last]
    if len(tokens) > 2 and tokens[0].kind == "name" and tokens[1].text == "=":
        tokens = tokens[next(i for i in range(2, len(tokens)) if tokens[i].text != "\n") :]
    if len(tokens) > 2 and tokens[0].kind == "number" and tokens[1].text == "*" and tokens[1].spaced:
        return _with_factor(tokens)
    if any(a.text in ("Column", "Columns") and b.kind == "number" for a, b in pairwise(tokens)):
        raise InputError("MATLAB has split this matrix into groups of columns. Paste the output of mat2str instead.")
    return _bracketed(tokens)


def _with_factor(tokens: list[Token]) -> list[Token]:
    """MATLAB displays a matrix as `1.0e+03 *` and bare rows of numbers, all of which the factor applies to."""
    factor, rest = tokens[:2], tokens[2:]
    layout = "".join(" " * token.spaced + ("0" if token.kind == "number" else token.text) for token in rest)
    if _DISPLAYED_FACTOR.fullmatch(factor[0].text) and re.fullmatch(r"\s*-?0(\s+-?0)+", layout):
        return [*factor, _OPEN, *rest, _CLOSE]
    if _bracketed(tokens) is not tokens:
        raise InputError(f"{factor[0].text} * may scale the first entry or all. Put [ ] round the matrix.")
    return tokens


def _bracketed(tokens: list[Token]) -> list[Token]:
    depth = 0
    for before, token in zip([END, *tokens], tokens):
        depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
        if depth == 0 and token.text in ("\n", ";") and (before.kind != "symbol" or before.text in (")", "]")):
            return [_OPEN, *tokens, _CLOSE]
    return tokens


class _Parser:
    def __init__(self, tokens: list[Token], algebra: Algebra, names: Mapping[str, Value]) -> None:
        self.tokens, self.algebra, self.names = [*tokens, END, END], algebra, names
        self.position = 0
        self.brackets: list[str] = []

    @property
    def in_matrix(self) -> bool:
        return self.brackets[-1:] == ["["]

    def peek(self) -> Token:
        while self.tokens[self.position].text == "\n" and not self.in_matrix:
            self.position += 1
        return self.tokens[self.position]

    def take(self) -> Token:
        token = self.peek()
        self.position += token is not END
        return token

    def accept(self, *texts: str) -> str | None:
        return self.take().text if self.peek().text in texts else None

    def unexpected(self) -> InputError:
        token, before = self.peek(), self.tokens[max(self.position - 1, 0)]
        if token is END:
            return InputError(
                f'a "{self.brackets[-1]}" is never closed.' if self.brackets else "the expression is incomplete."
            )
        if token.text == "," and not self.brackets:
            return InputError('unexpected ",". Write decimals with a point, and put a list inside [ ].')
        if (token.kind != "symbol" or token.text == "(") and (before.kind != "symbol" or before.text == ")"):
            exponent = before.kind == "number" and re.fullmatch("[dD][0-9]+", token.text)
            meant = f"{before.text}e{token.text[1:]}" if exponent else f"{before.text}*{token.text}"
            return InputError(f"an operator is missing before {quoted(token.text)}. Did you mean {quoted(meant)}?")
        return InputError(
            f"unexpected {quoted(token.text)}" + (f" after {quoted(before.text)}." if self.position else ".")
        )

    @contextmanager
    def inside(self, opening: str, closing: str) -> Iterator[None]:
        if len(self.brackets) >= limits.NESTING:
            raise InputError(f"brackets are nested more than {limits.NESTING} deep. Name the parts under [constants].")
        self.brackets.append(opening)
        yield
        if not self.accept(closing):
            raise self.unexpected()
        self.brackets.pop()

    def whole(self) -> Value:
        if self.peek() is END:
            raise InputError("the text is empty.")
        value = self.sum()
        if self.peek() is not END:
            raise self.unexpected()
        return value

    def sum(self) -> Value:
        terms = [self.product()]
        while (token := self.peek()).text in ("+", "-"):
            if self.in_matrix and token.spaced and not self.tokens[self.position + 1].spaced:
                break
            self.take()
            terms.append(self.product() if token.text == "+" else self.product().scaled(-1.0))
        return self.algebra.add(terms)

    def product(self) -> Value:
        value = self.signed()
        while operator := self.accept("*", "/", ".*", "./"):
            other = self.signed()
            if operator == ".*" and value.shape and other.shape:
                raise InputError('".*" of two matrices is not supported. Write out the entries.')
            value = self.algebra.multiply(value, other) if "*" in operator else self.algebra.divide(value, other)
        return value

    def sign(self) -> float:
        sign = 1.0
        while operator := self.accept("+", "-"):
            sign = -sign if operator == "-" else sign
        return sign

    def signed(self) -> Value:
        sign, value = self.sign(), self.postfix()
        if self.accept("^", "**", ".^"):
            exponent_sign = self.sign()
            value = self.algebra.call("pow", [value, self.postfix().scaled(exponent_sign)])
            if self.accept("^", "**", ".^"):
                raise InputError("a^b^c is read differently by MATLAB and Python. Add brackets: (a^b)^c or a^(b^c).")
        return value.scaled(sign)

    def postfix(self) -> Value:
        value = self.primary()
        while self.accept("'", ".'"):
            value = value.transposed()
        return value

    def primary(self) -> Value:
        if self.peek().kind in ("symbol", "end") and self.peek().text not in ("(", "["):
            raise self.unexpected()
        token = self.take()
        if token.kind == "number":
            imaginary = token.text[-1] in "ij"
            return self.algebra.number(complex(0, float(token.text[:-1])) if imaginary else float(token.text))
        if token.kind == "name":
            return self.name(token.text)
        with self.inside(token.text, ")" if token.text == "(" else "]"):
            return self.sum() if token.text == "(" else self.matrix()

    def name(self, name: str) -> Value:
        function = _ALIASES.get(name, name)
        called = self.peek().text == "(" and not (self.in_matrix and self.peek().spaced)
        if called and function in FUNCTIONS:
            self.take()
            with self.inside("(", ")"):
                arguments = [self.sum()]
                while self.accept(","):
                    arguments.append(self.sum())
            return self.algebra.call(function, arguments)
        if name in self.names:
            return self.names[name]
        if called:
            hint = _INSTEAD.get(name) or suggestion(name, FUNCTIONS, "Functions")
            raise InputError(f"unknown function {quoted(name)}. {hint}")
        if function in FUNCTIONS:
            raise InputError(f"{name} is a function: write {name}(...), with no space before the bracket.")
        hint = suggestion(name, self.names, "Known names")
        raise InputError(f"unknown name {quoted(name)}. {hint}".strip())

    def matrix(self) -> Value:
        rows: list[list[Value]] = [[]]
        outermost = self.brackets.count("[") == 1
        while (token := self.peek()).text != "]" and token is not END:
            if self.accept(";", "\n"):
                rows += [[]] if rows[-1] else []
                continue
            with at(f"row {len(rows)}, column {len(rows[-1]) + 1}", is_key=False) if outermost else nullcontext():
                rows[-1].append(self.sum())
                separated = bool(self.accept(",")) or self.peek().spaced or self.peek().text in (";", "\n", "]", "")
                if not separated:
                    raise self.unexpected()
        if token is END:
            raise self.unexpected()
        return self.algebra.concatenate([row for row in rows if row])
