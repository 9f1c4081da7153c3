"""Reading text files as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from inchworm_hpc.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Stands for bytes of an unknown code page. They do no harm in comments and titles.
UNREADABLE = "\ufffd"


def read_text(path: Path, megabytes: int) -> str:
    """The text, with \\n for any line end."""
    try:
        with open(path, "rb") as file:
            data = file.read((megabytes << 20) + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > megabytes << 20:
        raise InputError(f"{path} is larger than the limit of {megabytes} MB")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 4 * data.count(0) > len(data):  # UTF-16 without a mark
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    text = data.decode(encoding, "replace").replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return re.sub("\r+\n|[\r\x85\u2028\u2029]", "\n", text)
