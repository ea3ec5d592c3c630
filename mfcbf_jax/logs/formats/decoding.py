"""From bytes to text: compression, encodings and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.formats.table import NotALog, check_size

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LONGEST_LINE = 4 << 20


def text_blocks(path: Path, size: int) -> Iterator[str]:
    """The file in blocks of whole lines that end in "\\n". Only the last line may lack its end."""
    with _unpacked(path) as stream:
        encoding = _encoding(path.name, stream.read(1 << 16))
    with _unpacked(path) as stream, io.TextIOWrapper(stream, encoding, "replace") as text:
        total = 0
        while block := text.read(size):
            block += (rest := text.readline(_LONGEST_LINE))
            if len(rest) == _LONGEST_LINE:
                raise InputError(
                    f"{path.name} has a line of over {_LONGEST_LINE:,} characters: it is no table."
                )
            if '"' in block and block.count('"') % 2:
                block += _rest_of_cell(text)
            total += len(block)
            check_size(path.name, text=total)
            yield block


def _rest_of_cell(text: IO[str]) -> str:
    """A quoted cell may hold line ends, as NumPy's printed arrays do."""
    lines: list[str] = []
    while len(lines) < 50 and (line := text.readline(_LONGEST_LINE)):
        lines.append(line)
        if line.count('"') % 2:
            break
    return "".join(lines)


@contextmanager
def _unpacked(path: Path) -> Iterator[IO[bytes]]:
    with ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(path.open("rb"))
        magic = stream.read(6)
        stream.seek(0)
        if magic.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
            if len(members) != 1:
                raise NotALog(
                    f"{path.name} is an archive of several files. Unpack it, or save the table as CSV."
                )
            stream = stack.enter_context(archive.open(members[0]))
        for start, unpack in _COMPRESSED.items():
            if magic.startswith(start):
                stream = stack.enter_context(unpack(stream))
        yield stream


def _encoding(name: str, head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    start = head[:512].rstrip(b"\0")
    for zeros, others, encoding in (
        (start[1::2], start[::2], "utf-16-le"),
        (start[::2], start[1::2], "utf-16-be"),
    ):
        if zeros.count(0) > len(start) / 4 and not others.count(0):
            return encoding
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise NotALog(
            f"{name} is not a text table, nor a ROS bag or an MCAP, .mat, .npz, .npy, .xlsx or Parquet file."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        for encoding in ("gbk", "shift_jis", "cp949", "big5"):  # a header may have only this to go by
            if "°/s".encode(encoding) in head:
                return encoding
        # Lone high bytes are accents, ° and µ: too little for a guess, and the same in most code pages.
        if re.search(rb"[\x80-\xff]{2}", head):
            from charset_normalizer import from_bytes

            words = b"\n".join(line for line in head.splitlines() if not line.isascii())
            if guess := from_bytes(words).best():
                return guess.encoding
        return "cp1252"
    return "utf-8"
