"""From the bytes of a text file to its lines."""

import codecs
import io
import re

from torch_tsne.cli.reading.budget import TEXT_FACTOR, reserve
from torch_tsne.cli.reading.content import Content
from torch_tsne.utils.warnings import warn

# Byte order marks. UTF-32 comes first, as one of its marks begins with that of UTF-16.
_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_NOT_TEXT = {
    rb"PK\x03\x04": "a zip archive. Unpack it first",
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook. Save it as .xlsx or CSV",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded. Save CSV or npy",
    rb"(?s).{257}ustar(  )?\x00": "a tar archive. Unpack it first",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]
_SAMPLE_BYTES = 4096
_BYTES_PER_LINE = 100  # what a line costs beside its text


def read_lines(content: Content, encoding: str | None) -> list[str]:
    """Return the file's lines, each ending in a plain newline but perhaps the last."""
    what = f"reading {content.size / 1e9:,.2f} GB of text"
    reserve((TEXT_FACTOR - isinstance(content.data, bytes)) * content.size, what)
    raw = content.read()
    reserve(len(raw) + _BYTES_PER_LINE * (raw.count(b"\n") or raw.count(b"\r")), what)
    chosen = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), encoding)
    if raw.startswith(codecs.BOM_UTF8):
        raw, chosen = raw.removeprefix(codecs.BOM_UTF8), None
    chosen = chosen or _unmarked_utf16(raw)
    errors = "strict"
    if chosen is None:
        _refuse_binary(raw)
        chosen, errors = _guess(raw, content.name), "replace"
    try:
        text = io.TextIOWrapper(io.BytesIO(raw), encoding=chosen, errors=errors)
        return [line.replace("\0", "").lstrip("\ufeff").rstrip("\x1a") for line in text]
    except UnicodeError:
        raise ValueError(f"the text is not valid {chosen}. Pass the right --encoding.") from None


def _unmarked_utf16(raw: bytes) -> str | None:
    """Digits and separators in UTF-16 leave a zero in every other byte."""
    sample = raw[:_SAMPLE_BYTES]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _refuse_binary(raw: bytes) -> None:
    for magic, what in _NOT_TEXT.items():
        if re.match(magic, raw):
            raise ValueError(f"this is {what}.")
    sample = raw[:_SAMPLE_BYTES]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", sample)) > len(sample) / 100:
        raise ValueError("this is not text, nor any other format that 'torch-tsne embed --help' lists.")


def _guess(raw: bytes, path: str) -> str:
    """Return UTF-8 where it fits, else a code page. Numbers read the same in all of them."""
    try:
        if not raw.isascii():
            raw.decode("utf-8")
        return "utf-8"
    except UnicodeDecodeError as error:
        start = error.start
    line = raw.count(b"\n", 0, start) + 1
    words = list(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][\x40-\xff]*", raw[: start + 2**20])))
    sample = b" ".join(words)
    as_utf8 = sample.decode("utf-8", "replace")
    broken = as_utf8.count("\ufffd")
    if sum(not letter.isascii() for letter in as_utf8) - broken > 3 * broken:
        warn(f"{path} is UTF-8 but for a few bytes, the first on line {line}; they are read as U+FFFD.")
        return "utf-8"
    encoding = "cp1252"
    # Western accents stand alone among plain letters; in other scripts whole words are high bytes.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    if 2 * in_runs > sum(byte >= 0x80 for byte in sample):
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else encoding
    warn(
        f"{path} is not UTF-8, so it is read as {encoding}: line {line} has "
        f"{words[0].decode(encoding, 'replace')[:40]!r}. If that is wrong, pass --encoding."
    )
    return encoding
