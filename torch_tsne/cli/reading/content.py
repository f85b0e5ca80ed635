"""The bytes of one input, from a file or a pipe, unpacked if they are compressed, and their format."""

import io
import re
import sys
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

from torch_tsne.cli.reading.budget import TEXT_FACTOR, reserve
from torch_tsne.cli.reading.files import FORMATS, STDIN, suffix_of
from torch_tsne.cli.reading.names import listing
from torch_tsne.cli.reading.table import NoRowsError

_ZIP = b"PK\x03\x04"
_COMPRESSIONS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": "bz2",
    rb"\xfd7zXZ\x00|\x5d\x00\x00.\x00\xff{8}": "lzma",
    rb"\x28\xb5\x2f\xfd": "zstd",
}
_SIGNATURES = {
    rb"\x93NUMPY": "npy",
    rb"%%MatrixMarket": "mtx",
    rb"PAR1\x15": "parquet",
    rb"ARROW1\x00|FEA1\x00|\xff\xff\xff\xff..[\x00-\x0f]\x00": "arrow",
    rb"\x89HDF\r\n": "hdf5",
    rb'....\x00{4}\{"': "safetensors",
}
# Of such files joined end to end, a library would read one and say nothing.
_SEAMS = {
    b"PAR1": rb"PAR1PAR1",
    b"ARROW1": rb"ARROW1ARROW1",
    _ZIP: rb"(?s)PK\x05\x06.{16}\x00\x00PK\x03\x04",
    b"\x89HDF": rb"\x89HDF\r\n\x1a\n",
}
_ZIP_MEMBERS = {"xl/workbook.xml": "xlsx", "data.pkl": "torch", ".npy": "npz"}
_PIECE = 2**24
_FAIR_SAMPLE = 2**27  # after this many bytes, the rest of a file is taken to expand as they did


@dataclass(frozen=True)
class Content:
    """A plain file, which libraries may map into memory, or bytes that have been read already."""

    name: str
    data: Path | bytes

    @classmethod
    def of(cls, name: str) -> "Content":
        """Open a file, a pipe or standard input."""
        if name == STDIN:
            if sys.stdin is None or sys.stdin.isatty():
                raise ValueError("nothing is piped in. Pipe a table into the command, or name a file.")
            content = cls("standard input", _drain(sys.stdin.buffer))
        elif Path(name).is_file():
            content = cls(name, Path(name))
        else:
            with open(name, "rb") as pipe:
                content = cls(name, _drain(pipe))
        if content.start.startswith(_ZIP) and content.format in ("text", "json", "jsonl"):
            content = content._unzipped()
        for signature, codec in _COMPRESSIONS.items():
            if re.match(signature, content.start):
                content = cls(content.name, _unpack(content, codec))
        if not content.size:
            raise NoRowsError("the file is empty.")
        for start, seam in _SEAMS.items() if isinstance(content.data, bytes) else ():
            if content.start.startswith(start) and re.compile(seam).search(content.read(), 1):
                raise ValueError("files of this format cannot be joined end to end. Name each of them.")
        return content

    @cached_property
    def size(self) -> int:
        return self.data.stat().st_size if isinstance(self.data, Path) else len(self.data)

    @cached_property
    def start(self) -> bytes:
        with self.open() as file:
            return file.read(16)

    @cached_property
    def format(self) -> str:
        """The format that the first bytes show, else the one that the suffix names, else text."""
        members = [member.filename for member in self._members()]
        shown = [name for start, name in _SIGNATURES.items() if re.match(start, self.start, re.DOTALL)]
        shown += [name for end, name in _ZIP_MEMBERS.items() if any(m.endswith(end) for m in members)]
        return shown[0] if shown else FORMATS.get(suffix_of(self.name), "text")

    def open(self) -> IO[bytes]:
        return self.data.open("rb") if isinstance(self.data, Path) else io.BytesIO(self.data)

    def handle(self) -> Any:
        """Return the path or else a file, for a library that takes either."""
        return self.data if isinstance(self.data, Path) else self.open()

    def read(self) -> bytes:
        return self.data.read_bytes() if isinstance(self.data, Path) else self.data

    def unzipped_size(self) -> int:
        """Return the bytes that a zip archive declares, or the size of any other file."""
        return sum(member.file_size for member in self._members()) or self.size

    def _unzipped(self) -> "Content":
        names = [each.filename for each in self._members() if not re.search(r"(^|/)[._]|/$", each.filename)]
        names = [name for name in names if not re.search("(?i)readme|licen[cs]e|[.]names$", name)] or names
        if len(names) != 1:
            raise ValueError(f"this is a zip archive of {listing(names) or 'no data'}. Unpack it first.")
        reserve(TEXT_FACTOR * self.unzipped_size(), f"unpacking {names[0]}")
        with zipfile.ZipFile(self.handle()) as archive, archive.open(names[0]) as member:
            return Content(f"{self.name}/{names[0]}", _drain(member))

    def _members(self) -> list[zipfile.ZipInfo]:
        if not (self.start.startswith(_ZIP) and zipfile.is_zipfile(self.handle())):
            return []
        with zipfile.ZipFile(self.handle()) as archive:
            return archive.infolist()


def _unpack(content: Content, codec: str) -> bytes:
    """The decompressor gets few bytes at a time, so that the file's position shows how far it has come."""
    with content.open() as file:
        step = max(64, content.size // 4096)
        packed = SimpleNamespace(read=lambda size: file.read(min(size, step)), closed=False, close=file.close)
        if codec == "zstd":
            stream = import_module("pyarrow").CompressedInputStream(packed, codec)
        else:
            stream = import_module(codec).open(packed)
        return _drain(stream, lambda: file.tell() / content.size)


def _drain(stream: Any, share_read: Callable[[], float] = lambda: 1.0) -> bytes:
    """Read a stream to its end, unless what it holds could not be parsed in the memory that is free."""
    held = io.BytesIO()
    while piece := stream.read(_PIECE):
        held.write(piece)
        expected = held.tell() / (share_read() if held.tell() >= _FAIR_SAMPLE else 1)
        reserve(TEXT_FACTOR * expected - held.tell(), f"unpacking {expected / 1e9:,.2f} GB or more")
    return held.getvalue()
