"""Split expression text into tokens, as MATLAB would."""

import re
import unicodedata
from typing import NamedTuple

from . import limits
from .errors import InputError, quoted

FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
"""The wide forms of ASCII, which East Asian keyboards type."""
_PASTED = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "’": "'"}
)
_INVISIBLE = re.compile("[\u200b\u200c\u200d\u2060\ufeff\u00ad]")
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺"
_RAISED = re.compile(f"[{_SUPERSCRIPTS}]+")
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    r"(?P<space>[^\S\n]+|\.\.\.[^\n]*\n?|^[ \t]*%\{[ \t]*\n(?s:.*?)^[ \t]*%\}|[%#][^\n]*)"
    r"|(?P<number>(?:[0-9]+(?:\.(?!\.\.|[*/^])[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?:[ij](?!\w))?)"
    rf"|(?P<name>{NAME.pattern})"
    r"|(?P<symbol>\*\*|\.[*/^']|[-+*/^()\[\],;'\n=±])",
    re.MULTILINE,
)


class Token(NamedTuple):
    kind: str
    text: str
    spaced: bool
    """Whether white space comes before it, which separates entries inside [ ]."""


END = Token("end", "", False)


def normal_name(name: str) -> str:
    """One spelling for names that look alike, such as the micro sign and the Greek mu."""
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    return bool(NAME.fullmatch(text)) and not _RAISED.search(text)


def tokenize(text: str) -> list[Token]:
    if len(text) > limits.TEXT_LENGTH:
        raise InputError(f"the text is longer than {limits.TEXT_LENGTH:,} characters. Put large matrices in a file.")
    text = _INVISIBLE.sub("", text.translate(FULL_WIDTH).translate(_PASTED)).replace("\r\n", "\n").replace("\r", "\n")
    text = _RAISED.sub(lambda m: f"^({m[0].translate(str.maketrans(_SUPERSCRIPTS, '0123456789-+'))})", text)
    tokens: list[Token] = []
    position, spaced = 0, False
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None and re.fullmatch(r"\.(mat|npz|npy|csv|txt)\s*", text[position:], re.IGNORECASE):
            raise InputError(f"to read a file, write {{ file = {quoted(text.strip())} }}.")
        if match is None:
            raise InputError(f"{quoted(text[position])} cannot be used in an expression, at {quoted(text[position:])}.")
        kind, word, position = str(match.lastgroup), match[0], match.end()
        if word.strip() == "%" and not spaced and position == len(text) and tokens and tokens[-1].kind == "number":
            raise InputError(f'"%" starts a comment, so {tokens[-1].text}% is no percentage. Write the fraction.')
        if kind != "space":
            tokens.append(Token(kind, normal_name(word) if kind == "name" else word, spaced))
        spaced = kind == "space"
    return tokens
