"""The one place where users' files are opened and their text decoded."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from .code_pages import likely_code_pages, looks_western
from .errors import InputError, doubt, suggestion

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP = b"\x1f\x8b\x08"
_OFFICE_FILES = (b"PK\3\4", b"\xd0\xcf\x11\xe0")
_NOT_TEXT = "this is not a text file. Save it as UTF-8 text; from a spreadsheet, as CSV."
_UNDEFINED = "\ufffd"
_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*\n(?s:.*?)(?:^[ \t]*%\}|\Z)|(?:[#%]|\.\.\.).*", re.MULTILINE)
"""Of TOML, and of the matrix text within it."""


def read_bytes(path: Path, limit: int) -> bytes:
    """The contents, unpacked if gzip has packed them."""
    try:
        if path.is_dir():
            raise InputError("this is a folder, not a file.")
        with path.open("rb") as file:
            data = b"" if path.stat().st_size > limit else file.read(limit + 1)
            too_large = path.stat().st_size > limit or len(data) > limit
    except FileNotFoundError:
        siblings = [p.name for p in path.parent.glob(f"*{path.suffix}")] if path.parent.is_dir() else []
        raise InputError(f"there is no such file. {suggestion(path.name, siblings, 'Beside it')}".strip()) from None
    except (OSError, ValueError) as error:
        raise InputError(f"the file cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if too_large:
        raise InputError(f"the file is larger than the limit of {limit // 10**6:,} MB.")
    return _unpacked(data, limit) if data.startswith(_GZIP) else data


def _unpacked(data: bytes, limit: int) -> bytes:
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError("this gzip file is damaged or cut short. Save or copy it again.") from None
    if len(data) > limit:
        raise InputError(f"the file unpacks to more than the limit of {limit // 10**6:,} MB.")
    return data


def read_text(path: Path, limit: int) -> str:
    """A study file in UTF-8, UTF-16, UTF-32 or Windows-1252. Its comments may be in any code page."""
    data = read_bytes(path, limit)
    text, guessed = _decode(data)
    if not guessed:
        return text
    # Most often a UTF-8 file, to which an editor with another code page has added a comment.
    if _UNDEFINED not in _COMMENT.sub("", as_utf8 := _tidy(data.decode("utf-8", "replace"))):
        return as_utf8
    if not looks_western(meant := _COMMENT.sub("", text)):
        _question_encoding(data, refuse=_UNDEFINED in meant or bool(likely_code_pages(data)))
    return text


def table_text(data: bytes) -> str:
    """Likewise a file of numbers. Its titles and labels are skipped, so their code page matters only after an error."""
    text, guessed = _decode(data)
    if guessed and (_UNDEFINED in text or not looks_western(text)):
        _question_encoding(data, refuse=_UNDEFINED in text)
    return text


def _decode(data: bytes) -> tuple[str, bool]:
    """The text with plain line ends, and whether it was taken for Windows-1252 because it is not Unicode."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > 1:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeError:
        if encoding != "utf-8":
            raise InputError(_NOT_TEXT) from None
        text, guessed = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"), True
    if "\0" in text or data.startswith(_OFFICE_FILES):
        raise InputError(_NOT_TEXT)
    return _tidy(text), guessed


def _tidy(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _question_encoding(data: bytes, *, refuse: bool) -> None:
    likely = " or ".join(likely_code_pages(data))
    cause = f"seems to be encoded in {likely}" if likely else "seems to be neither in UTF-8 nor in Windows-1252"
    if refuse:
        raise InputError(f"the file {cause}. Save it as UTF-8.")
    doubt(f"The file {cause}. Save it as UTF-8.")
