"""Reading a text file, however it was compressed and encoded."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import unicodedata
import zlib
from collections.abc import Callable
from pathlib import Path

Report = Callable[[str], None]
"""Receives what a reader guessed or changed, one sentence at a time."""

_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_NAME_IT = "name the encoding (data.encoding=, network.encoding= or --encoding)"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_text(path: str | os.PathLike[str], encoding: str | None, report: Report) -> str:
    """The file's text, with "\\n" line ends. The content, not the name, tells how it was saved."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    for magic, decompress in _COMPRESSIONS.items():
        if raw.startswith(magic):
            try:
                raw = decompress(raw)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"{path} is compressed, but damaged or cut short: {error}") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or a zip archive. Save the sheet as CSV, or unpack it.")
    encoding = encoding or _guess_encoding(raw, path, report)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Use a name such as utf-8 or cp1250.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: not valid {encoding}. Correct it, or {_NAME_IT}.") from None
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file: it holds NUL bytes.")
    if not text or text.isspace():
        raise ValueError(f"{path} is empty.")
    return unicodedata.normalize("NFC", text)


def _guess_encoding(raw: bytes, path: str | os.PathLike[str], report: Report) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:4000:2].count(0), raw[1:4000:2].count(0)
    if abs(even - odd) > len(raw[:4000]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        if b"\0" in raw:
            return "latin-1"  # Decodes anything, so that the caller can say that this is no text.
        # Western text has an accent here and there. Whole words of them are another alphabet, in an unknown code
        # page; and with UTF-8's accents among them, this is UTF-8 with a stray byte. Both end in the caller's error.
        if re.search(rb"[\x80-\xff]{4}|[\xc2-\xc5][\x80-\xbf]|\xe2\x80", raw):
            return "utf-8"
        report(f"{path} is not UTF-8, so it was read as Windows-1252. If accents look wrong, {_NAME_IT}.")
        return "cp1252"
    return "utf-8"


def natural_order(names: list[str]) -> list[str]:
    """Sorted with runs of digits taken as numbers: site2 before site10."""

    def key(name: str) -> tuple[list[str | int], str]:
        return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]{1,18})", name))], name

    return sorted(names, key=key)


def some(items: list, most: int = 6) -> str:
    """A list for a message. `repr` keeps control characters in a user's text from reaching the terminal."""
    return ", ".join(map(repr, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")
