"""Text files in the encodings that editors and spreadsheets use."""

import codecs
import gzip
import re
import unicodedata
import zlib
from pathlib import Path

from physarum_fem.errors import InputError, suggestion
from physarum_fem.machine.job import on_this_host

MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def check_readable(path: Path) -> None:
    """Refuse a path that is not a readable file with something in it."""
    try:
        with path.open("rb") as file:
            if not file.read(1):
                raise InputError("the file is empty.")
    except FileNotFoundError:
        names = [other.name for other in path.parent.glob("*")]
        hint = suggestion(path.name, names)
        raise InputError(f"there is no file {path}{on_this_host()}.{hint}") from None
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from None


def read_bytes(path: Path, count: int | None = None) -> bytes:
    """A file, or its first bytes. If gzip has packed it, it is unpacked."""
    check_readable(path)
    with path.open("rb") as file:
        data = file.read(count)
    if not data.startswith(b"\x1f\x8b\x08"):
        return data
    try:
        with gzip.open(path) as packed:
            return packed.read(count)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"it is packed by gzip, but damaged ({error}).") from None


def read_text(path: Path) -> str:
    """A file's text with plain line ends: UTF-8, UTF-16 or, failing those, Windows-1252."""
    data = read_bytes(path)
    encodings = [name for mark, name in MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding).rstrip("\x1a")
        except UnicodeDecodeError as error:
            if encoding == "utf-8" and b"\0" not in data and _is_mostly_utf8(data):
                line = data.count(b"\n", 0, error.start) + 1
                raise InputError(f"line {line} is not UTF-8, but the rest is. Retype it.") from None
            continue
        if "\0" not in text:
            return unicodedata.normalize("NFC", re.sub(r"\r+\n|\r", "\n", text))
    raise InputError("it is not text in UTF-8, UTF-16 or Windows-1252.")


def _is_mostly_utf8(data: bytes) -> bool:
    beyond_ascii = re.sub(r"[\x00-\x7f]+", "", data.decode("utf-8", "replace"))
    return 2 * beyond_ascii.count("\ufffd") <= len(beyond_ascii)
