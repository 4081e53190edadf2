"""Bytes to text."""

import codecs
import re

from jaxcal.base.errors import InputError
from jaxcal.base.messages import option

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 2**16


def decode(name: str, data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and what was assumed to get it."""
    known = encoding or _marked(data)
    if known:
        return _decode_as(name, data, known), []
    head = data[:_SAMPLE]
    if head.startswith(b"%PDF") or len(re.findall(rb"[\x00-\x08\x0e-\x19]", head)) > 2 + len(head) // 20:
        raise InputError(f"{name} is a binary file, not a table. Save the data as CSV or xlsx")
    try:
        return data.decode("utf-8"), []
    except UnicodeDecodeError:
        return _decode_legacy(name, data)


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, mostly-ASCII UTF-16 still shows: every other byte is zero.
    even, odd = data[:_SAMPLE:2], data[1:_SAMPLE:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.05 * len(low):
            return encoding
    return None


def _decode_as(name: str, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise InputError(option("encoding") + f" is {encoding!r}: give a name such as utf-8, cp1252 or gbk") from None
    except UnicodeDecodeError as error:
        row = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{name}: row {row} is not {encoding} text. Name the encoding with "
            + option("encoding")
            + ", or save as UTF-8"
        ) from None


def _decode_legacy(name: str, data: bytes) -> tuple[str, list[str]]:
    # Only lines with other bytes than ASCII say anything about the encoding.
    start = max(0, next(re.finditer(rb"[\x80-\xff]", data)).start() - 200)
    lines = data[start : start + _SAMPLE].splitlines()
    sample = b"\n".join(line for line in lines if not line.isascii())
    as_utf8 = sample.decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", as_utf8))
    if len(re.findall("[^\0-\x7f]", as_utf8)) >= 2 * strays:
        table = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
        return data.decode("utf-8", "surrogateescape").translate(table), ["UTF-8 with stray cp1252 bytes assumed"]

    encoding = "cp1252"  # A lone µ, ° or accent is too little for statistical detection.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        from charset_normalizer import from_bytes

        common = "cp1252 cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp874 cp932 gbk cp949 cp950 euc_jp cp850 mac_roman"
        match = from_bytes(sample, cp_isolation=common.split()).best()
        if match is None:
            raise InputError(
                f"{name} is not UTF-8 text. Name its encoding with " + option("encoding") + ", or save as UTF-8"
            )
        encoding = match.encoding
    return _decode_as(name, data, encoding), [f"encoding {encoding} assumed"]
