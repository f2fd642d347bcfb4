"""Which file an export may replace. A CSV file has no room for a mark, so a hidden file beside it holds its digest."""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path

from ..inputs.errors import InputError
from ..streaming.files import write_whole

_RECEIPT = re.compile(rb"gainsweep export [0-9a-f]{64}\s*")
_RECEIPT_BYTES = 100
_MAT_TEXT_BYTES = 116
"""The start of a .mat file, which tells when it was written."""


def _receipt_for(file: Path, suffix: str) -> bytes:
    with file.open("rb") as stream:
        stream.seek(_MAT_TEXT_BYTES if suffix == ".mat" else 0)
        return f"gainsweep export {hashlib.file_digest(stream, 'sha256').hexdigest()}".encode()


def _read_receipt(path: Path) -> bytes | None:
    with suppress(OSError):
        if path.is_file() and path.stat().st_size <= _RECEIPT_BYTES and _RECEIPT.fullmatch(text := path.read_bytes()):
            return text.strip()
    return None


def replace_export(new: Path, path: Path) -> None:
    """Move `new` to `path`, unless that would lose something: what is there must be empty, the same, or an export
    that is as it was written.
    """
    suffix, receipt_path = path.suffix.lower(), path.with_name(f".{path.name}.sweep")
    receipt, earlier = _receipt_for(new, suffix), _read_receipt(receipt_path)
    if os.path.lexists(path):
        known = path.is_file() and (not path.stat().st_size or _receipt_for(path, suffix) in (receipt, earlier))
        if not known:
            cause = "has changed since it was exported" if earlier else "is not known to be an earlier export"
            raise InputError(f"{path}: the file exists, and {cause}. Choose another name, or delete it.")
    new.replace(path)
    if earlier or not os.path.lexists(receipt_path):
        # The export is done. Without a receipt, it can still be replaced by its equal.
        with suppress(OSError):
            write_whole(receipt_path, receipt + b"\n")
