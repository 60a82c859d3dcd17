"""From a path to text: opening, unpacking within a limit, and decoding."""

import codecs
import gzip
import re
import zlib
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

from ruv_sc._errors import InputError, suggest
from ruv_sc._memory import require_memory

# Count tables pack 3 to 10 times, and dense tables of single cells about 100 times.
MAX_EXPANSION = 250
ALWAYS_UNPACKED = 50_000_000
MAX_BYTES = 4_000_000_000
TOO_LARGE = "Keep only the samples that you need, or store the counts as h5ad."

_CHUNK = 2**24
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as .xlsx or CSV",
    b"\x89HDF": "an HDF5 file. If it holds an AnnData, name it .h5ad and read it as one",
    b"BZh91": "packed with bzip2. Unpack it first",
    b"\xfd7zXZ": "packed with xz. Unpack it first",
    b"\x28\xb5\x2f\xfd": "packed with zstd. Unpack it first",
    b"\x1f\x8b": "packed twice. Unpack it first",
    b"X\n\x00\x00": "an R object. Export it from R with write.csv",
    b"RDX": "an R workspace. Export the table from R with write.csv",
    b"PAR1": "a Parquet file. Export it as CSV",
    b"BAM\x01": "a file of alignments. Count them first, with featureCounts or HTSeq",
    b"%%MatrixMarket": "a Matrix Market file. Read it with scanpy and save it as h5ad",
    b"%PDF": "a PDF. Export the table as CSV or .xlsx",
    b"{\\rtf": "rich text. Save it as plain text",
}
# Western text has an accent or a sign here and there; other scripts fill whole words with high bytes.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7fÀ-ÿŒœŠšŽžµ°±²³–—‘’“”€£®™\xa0]|[^\x00-\x7f]{3}|[ÂÃ][^\x00-\x7f]|(?<![!-+\-./0-9A-z])[^\x00-\x7f]{2}(?![A-z])"
)


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip. Pipes work too."""
    try:
        with path.open("rb") as file:
            data = _read_up_to(file, MAX_BYTES, path)
    except FileNotFoundError:
        raise no_such_file(path) from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the path of a file that you may read.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES / 1e9:g} GB for a table. {TOO_LARGE}")
    if data.startswith(b"\x1f\x8b"):
        packed = len(data)
        try:
            data = _read_up_to(gzip.GzipFile(fileobj=BytesIO(data)), _limit(packed), path)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is a damaged or incomplete gzip file ({error}). Copy it again.") from None
        check_expansion(packed, len(data), path)
    for start, what in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"{path} is not a table that can be read: it is {what}.")
    if data[257:263] in (b"ustar\x00", b"ustar "):
        raise InputError(f"{path} is a tar archive. Unpack it, and give the table or the folder that it holds.")
    return data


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


def _read_up_to(file: gzip.GzipFile | BinaryIO, limit: int, path: Path) -> bytes:
    """Stops soon after `limit` bytes, or when memory would run out."""
    chunks, size = [], 0
    while size <= limit and (chunk := file.read(_CHUNK)):
        chunks.append(chunk)
        size += len(chunk)
        require_memory(4 * size, f"Reading {path}", TOO_LARGE)
    return b"".join(chunks)


def decode(data: bytes, path: Path, encoding: str | None) -> str:
    """Text with plain line ends. `encoding` is used only if the file is neither marked nor valid UTF-8."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    start = data[:1000]
    if marked is None and 3 * start.count(0) > len(start):
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError:
        text = _decode_code_page(data, path, marked or encoding)
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:2000])) > 5:
        raise _not_text(path)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").replace("\x00", "").rstrip("\x1a")


def _decode_code_page(data: bytes, path: Path, encoding: str | None) -> str:
    try:
        text = data.decode(encoding or "cp1252", errors="replace")
    except (LookupError, TypeError, UnicodeError):
        raise InputError(f"encoding={encoding!r} is not known. Use a name such as cp1252, cp1251 or gbk.") from None
    if not (odd := re.search("\ufffd", text) if encoding else _NOT_WESTERN.search(text)):
        return text
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:2000])) > 5:
        raise _not_text(path)
    before = re.split(r"\r\n?|\n", text[: odd.start()])
    line, seen = len(before), before[-1][-10:] + text[odd.start() : odd.end() + 10].splitlines()[0]
    raise InputError(
        f"The text encoding of {path} is not {encoding or 'UTF-8 or Western European'}: line {line} reads {seen!r}. "
        "Save it as UTF-8, or name its code page with encoding= (cp1250, cp1251, gbk, cp932, cp949, ...)."
    )


def _not_text(path: Path) -> InputError:
    return InputError(f"{path} is neither text nor an .xlsx workbook. Export the table as CSV or TSV.")
