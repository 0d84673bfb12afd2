"""A file's text, whatever program saved it."""

from __future__ import annotations

import codecs
import os
import re
import stat
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from campaign.errors import InputError
from workers.schema.text import canonical_word, trimmed

FILE_KEYS = ("file", "encoding")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OFFICE = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf", b"%PDF")

# A byte that is not UTF-8 is held as the surrogate U+DC00 + byte. The Latin code pages of Windows
# (1250, 1252, 1254, 1257) agree on the bytes below, and the neighbours asked for rule out other
# scripts, whose letters come in runs, and the first bytes of two-byte characters.
_BYTE = "[\udc80-\udcff]"
_LETTER = "[\udcc4\udcc9\udcd3\udcd6\udcdc\udcdf\udce4\udce9\udcf3\udcf6\udcfc]"  # ÄÉÓÖÜßäéóöü
_SIGN = "[\udc80\udc96\udc97\udca7\udcb0]"  # euro, dashes, section, degree
_CERTAIN = re.compile(
    rf"(?<=[A-Za-z]){_LETTER}{{1,2}}(?!{_BYTE})|(?<!{_BYTE}){_LETTER}(?=[a-z]{{2}}|[A-Z]{{2}})"
    rf"|(?<!{_BYTE})(?:{_SIGN}(?![@-~]|{_BYTE})|\udca0+(?!{_BYTE}))"
    r"|(?<=[A-Za-z])\udc92(?=s\b)|\udc93[ -~]{0,200}\udc94"  # an apostrophe, a pair of quotes
)
_UNCERTAIN = re.compile(_BYTE)


def _content(path: Path, limit: int) -> bytes:
    try:
        status = os.stat(path)  # opening a pipe would wait for its writer
        if not stat.S_ISREG(status.st_mode):
            what = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
            raise InputError(f"{path} is {what}, not a file. Give a file's path.")
        if status.st_size <= limit:
            with open(path, "rb") as file:
                return file.read(status.st_size)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    except ValueError:
        raise InputError(f"{str(path)!r} cannot be a file's name here. Check the path.") from None
    raise InputError(f"{path} is larger than the limit of {limit >> 20} MiB. Split the campaign.")


@dataclass(frozen=True)
class NamedFile:
    """A file as a campaign names it: by its path, or as {file = "usd.csv", encoding = "cp1252"}."""

    path: Path
    encoding: str | None

    @classmethod
    def of(cls, given: Any, folder: Path, where: str) -> NamedFile:
        """`where` starts a message, and ends with the key."""
        table = given if isinstance(given, Mapping) else {"file": given}
        table = {canonical_word(key): value for key, value in table.items()}
        for key in table.keys() - set(FILE_KEYS):
            raise InputError(f"{where}.{key} does not go with a file. Give file, and perhaps encoding.")
        file, encoding = table.get("file"), table.get("encoding")
        if not isinstance(file, str) or not file.strip():
            raise InputError(f"{where}.file must be a CSV file's path, not {file!r:.60}.")
        if re.search(r"[\x00-\x1f]", file.strip()):
            raise InputError(f"{where} is {file!r:.80}. Write the path with forward slashes.")
        paths = [folder / os.path.expanduser(x) for x in (file, trimmed(file).replace("\\", "/"))]
        path = next(filter(os.path.exists, paths), paths[0])
        return cls(path, None if encoding is None else _known_encoding(encoding, where))


def _known_encoding(name: Any, where: str) -> str:
    try:
        "".encode(name := trimmed(str(name)))  # which refuses a codec that is not for text
        return codecs.lookup(name).name
    except (LookupError, ValueError):
        raise InputError(
            f"{where}.encoding {name!r:.40} is not known. Give one such as utf-8, cp1252 or shift_jis."
        ) from None


def _encoding(content: bytes) -> str:
    """The encoding, from a byte order mark, or else from the zero bytes that UTF-16 has."""
    if marked := next((name for mark, name in _MARKS if content.startswith(mark)), None):
        return marked
    even, odd = (content[start:200:2].count(0) for start in (0, 1))
    if abs(even - odd) > len(content[:200]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    """A file's text, with plain line ends. A byte order mark overrules the `encoding` that is named.

    Bytes of an unknown code page are kept for `check_decoded` to find, since they do no harm in a
    comment or a title.
    """
    content = _content(path, limit)
    if content.startswith(_OFFICE):
        raise InputError(f"{path} is a workbook or a document. Save it as plain text, or as CSV.")
    if encoding is None or content.startswith((codecs.BOM_UTF8, *(mark for mark, _ in _MARKS))):
        encoding = _encoding(content)
    try:
        text = content.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{path}, line {line}: the {encoding.upper()} text is broken. Save the file as UTF-8."
        ) from None
    if _UNCERTAIN.search(text):
        text = _CERTAIN.sub(lambda m: m[0].encode("ascii", "surrogateescape").decode("cp1252"), text)
    text = text.replace("\ufeff", "").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: a NUL byte is not text. Save the file as UTF-8.")
    if text.lstrip().startswith("```"):  # copied from a page together with its fence
        text = re.sub(r"(?m)^[ \t]*```\w*[ \t]*$", "", text)
    return text


def check_decoded(text: str, path: Path, line: int) -> None:
    """Refuses text that holds a byte which `read_text` could not decode."""
    if not text.isascii() and _UNCERTAIN.search(text):
        shown = text.encode("utf-8", "surrogateescape").decode("ascii", "backslashreplace")
        raise InputError(
            f"{path}, line {line}: {shown:.60} is not UTF-8, and code pages differ on what it says. "
            'Save the file with the encoding UTF-8 (in a spreadsheet, as "CSV UTF-8"), or name the '
            'encoding of a CSV file, as in {file = "book.csv", encoding = "cp1252"}.'
        )
