"""The one place where users' files are opened and their text decoded."""

import codecs
from pathlib import Path

from .errors import InputError, suggestion

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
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
    return data


def read_text(path: Path, limit: int) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends."""
    data = read_bytes(path, limit)
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:200]:
        encodings = ["utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"]
    for encoding in encodings or ("utf-8-sig", "cp1252"):
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text and not data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            return (
                text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
            )
    raise InputError("this is not a text file. Save it as UTF-8 text; from a spreadsheet, as CSV.")
