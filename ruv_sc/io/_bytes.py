"""From a path to text: opening, unpacking within a limit, and decoding."""

import codecs
import gzip
import re
import zlib
from contextlib import suppress
from io import SEEK_END, BytesIO
from pathlib import Path
from typing import BinaryIO

from ruv_sc._errors import InputError, suggest
from ruv_sc._runtime.memory import require_memory
from ruv_sc.io._formats import refuse_other_content, refuse_other_format, refuse_single_cells

# Count tables pack 3 to 10 times, and dense tables of single cells about 100 times.
MAX_EXPANSION = 250
ALWAYS_UNPACKED = 50_000_000
MAX_BYTES = 4_000_000_000
TOO_LARGE = "Keep only the samples that you need, or store the counts as h5ad."

_CHUNK = 2**22
_GZIP = b"\x1f\x8b"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Western text has an accent or a sign here and there; other scripts fill whole words with high bytes.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7fÀ-ÿŒœŠšŽžµ°±²³–—‘’“”€£®™\xa0]|[^\x00-\x7f]{3}|[ÂÃ][^\x00-\x7f]|(?<![!-+\-./0-9A-z])[^\x00-\x7f]{2}(?![A-z])"
)


def require_memory_to_read(n_bytes: float, source: object) -> None:
    require_memory(n_bytes, f"Reading {source}", TOO_LARGE)


def read_bytes(path: Path) -> bytes:
    """Return the file's content, unpacked if it is gzip. Pipes work too."""
    refuse_other_format(path)
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            data = b"" if size > MAX_BYTES else _read_up_to(file, MAX_BYTES, path, size)
    except FileNotFoundError:
        raise no_such_file(path) from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the path of a file that you may read.") from None
    if max(size, len(data)) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES / 1e9:g} GB for a table. {TOO_LARGE}")
    if data.startswith(_GZIP):
        packed = len(data)
        try:
            data = _read_up_to(gzip.GzipFile(fileobj=BytesIO(data)), _limit(packed), path)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is a damaged or incomplete gzip file ({error}). Copy it again.") from None
        check_expansion(packed, len(data), path)
    refuse_other_content(data, path)
    return data


def refuse_unless_table(path: Path) -> None:
    """Refuse what its start, or a folder's listing, shows to be something else."""
    refuse_other_format(path)
    with suppress(OSError, EOFError, zlib.error):
        if path.is_dir():
            refuse_single_cells(path)
        elif path.is_file():
            with path.open("rb") as file:
                is_packed = file.peek().startswith(_GZIP)
                refuse_other_content((gzip.GzipFile(fileobj=file) if is_packed else file).read(1000), path)


def no_such_file(path: Path) -> InputError:
    try:
        near = suggest(path.name, (other.name for other in path.parent.iterdir()))
    except OSError:
        near = ""
    return InputError(f"There is no file {path}. {near if near.startswith('Did') else 'Check the path.'}")


def _limit(packed: int) -> int:
    return min(max(MAX_EXPANSION * packed, ALWAYS_UNPACKED), MAX_BYTES)


def check_expansion(packed: int, unpacked: int, path: Path) -> None:
    if unpacked > (limit := _limit(packed)):
        raise InputError(
            f"{path} expands from {packed / 1e6:,.2f} MB to more than {limit / 1e6:,.0f} MB, the limit for a "
            "compressed file of its size. If it really is a table, unpack it or save it as CSV, and give that file."
        )


def _read_up_to(file: gzip.GzipFile | BinaryIO, limit: int, path: Path, expected: int = 0) -> bytes:
    """Return the content, but stop soon after `limit` bytes, and refuse when memory would run out."""
    require_memory_to_read(expected, path)
    content = BytesIO(file.read(expected))  # which is not copied unless more follows
    content.seek(0, SEEK_END)
    while content.tell() <= limit and (chunk := file.read(_CHUNK)):
        content.write(chunk)
        require_memory_to_read(1.2 * content.tell(), path)  # for the next copy, as it grows
    return content.getvalue()


def as_utf8(data: bytes, path: Path, encoding: str | None) -> bytes:
    """Return UTF-8 with plain line ends. `encoding` is used only if the file is neither marked nor valid UTF-8."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    start = data[:1000]
    if marked is None and 3 * start.count(0) > len(start):
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if marked in (None, "utf-8-sig") and _is_utf8(data):
        data = data.removeprefix(codecs.BOM_UTF8)
    else:
        require_memory_to_read(4 * len(data), path)
        try:
            data = data.decode(marked or "utf-8").encode()
        except UnicodeDecodeError:
            data = _decode_code_page(data, path, marked or encoding).encode()
    _refuse_binary(data[:2000].decode("latin-1"), path)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.replace(b"\x00", b"").rstrip(b"\x1a")


def _is_utf8(data: bytes) -> bool:
    """Check a piece at a time, so as not to copy it all."""
    pieces = (data[start : start + _CHUNK] for start in range(0, len(data), _CHUNK))
    try:
        return data.isascii() or all(True for _ in codecs.iterdecode(pieces, "utf-8"))
    except UnicodeDecodeError:
        return False


def _decode_code_page(data: bytes, path: Path, encoding: str | None) -> str:
    try:
        text = data.decode(encoding or "cp1252", errors="replace")
    except (LookupError, TypeError, UnicodeError):
        raise InputError(f"encoding={encoding!r} is not known. Use a name such as cp1252, cp1251 or gbk.") from None
    if not (odd := re.search("\ufffd", text) if encoding else _NOT_WESTERN.search(text)):
        return text
    _refuse_binary(text[:2000], path)
    before = re.split(r"\r\n?|\n", text[: odd.start()])
    line, seen = len(before), before[-1][-10:] + text[odd.start() : odd.end() + 10].splitlines()[0]
    raise InputError(
        f"The text encoding of {path} is not {encoding or 'UTF-8 or Western European'}: line {line} reads {seen!r}. "
        "Save it as UTF-8, or name its code page with encoding= (cp1250, cp1251, gbk, cp932, cp949, ...)."
    )


def _refuse_binary(start: str, path: Path) -> None:
    """Refuse a file that starts with more than a few stray control characters."""
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", start)) > 5:
        raise InputError(f"{path} is neither text nor an .xlsx workbook. Export the table as CSV or TSV.")
