"""From the bytes of a text file to blocks of whole rows."""

import codecs
import io
import itertools
import re
from collections.abc import Iterator
from typing import IO

from jaxbandit.data.sheet import MAX_BYTES, require_size

BLOCK_CHARACTERS = 2**22
_LONGEST_ROW = 2**25
_LATIN_PAGES = ["cp1252", "cp1250", "mac_roman", "cp850"]
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5"]
_PUNCTUATION = "\u2018\u2019\u201c\u201d\u2013\u2014\xa0\xb0\xb7\xd7"


def marked_encoding(file: IO[bytes]) -> str:
    """The Unicode encoding that the first bytes show, and otherwise UTF-8."""
    file.seek(0)
    start = file.read(4096)
    # UTF-32's marks start with UTF-16's.
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if start.startswith("\ufeff".encode(encoding)):
            return encoding
    # Digits in UTF-16 have a zero for every other byte.
    for encoding, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high.count(0) > len(high) / 2 and start.count(0) < 1.1 * high.count(0):
            return encoding
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > 2 + len(start) / 20:
        raise ValueError("this is not text, nor an .npy, .npz, .xlsx or Parquet file")
    return "utf-8-sig" if start.startswith(codecs.BOM_UTF8) else "utf-8"


def guess_code_page(file: IO[bytes]) -> str:
    """For a file that is not UTF-8. Only names depend on it, since digits are ASCII in all."""
    import charset_normalizer

    file.seek(0)
    chunks = iter(lambda: file.read(BLOCK_CHARACTERS), b"")
    lines = (line for chunk in chunks if not chunk.isascii() for line in chunk.splitlines())
    sample = b"\n".join(itertools.islice((line for line in lines if not line.isascii()), 500))
    lenient = sample.decode("utf-8", "replace")
    invalid = lenient.count("\ufffd")
    if sum(not character.isascii() for character in lenient) >= 2 * invalid:
        line = next((line for line in lenient.split("\n") if "\ufffd" in line), "")
        raise ValueError(
            f"the text mixes UTF-8 with another encoding, as in {line!r:.60}; save it as UTF-8, "
            "or pass encoding='latin-1', which garbles names only"
        )
    # On a few accents among Latin letters, a detector does worse than looking for oddities.
    if not re.search(rb"[\x80-\xff]{3}", sample):
        return min(_LATIN_PAGES, key=lambda page: _oddities(sample.decode(page, "replace")))
    words = re.sub(rb"[\d.,;\t]+", b" ", sample)
    best = charset_normalizer.from_bytes(words, cp_isolation=_LATIN_PAGES + _OTHER_PAGES).best()
    return best.encoding if best else "latin-1"


def _oddities(text: str) -> int:
    """Undefined bytes, signs before a letter, and capitals after a small one."""
    return sum(
        own == "\ufffd"
        or (own.isupper() and before.islower())
        or (not own.isalpha() and own not in _PUNCTUATION and after.isalpha())
        for before, own, after in zip(f" {text}", text, f"{text[1:]} ", strict=False)
        if not own.isascii()
    )


def count_lines(file: IO[bytes]) -> int:
    """It holds no text, so that too large a file is refused in little memory."""
    file.seek(0)
    lines = 0
    while chunk := file.read(BLOCK_CHARACTERS):
        require_size(file.tell(), MAX_BYTES, "bytes")
        lines += chunk.count(b"\n") or chunk.count(b"\r")
    return lines


def blocks_of(file: IO[bytes], encoding: str) -> Iterator[str]:
    """Blocks that end where a row does, with every line end as a line feed."""
    file.seek(0)
    try:
        text = io.TextIOWrapper(file, encoding)
    except LookupError:
        raise ValueError(f"encoding must name one, such as 'cp1252', got {encoding!r}") from None
    try:
        while block := text.read(BLOCK_CHARACTERS):
            # A few whole rows, however long, for the layout to show in the first block.
            parts = [block, *(text.readline(_LONGEST_ROW) for _ in range(4))]
            require_size(max(map(len, parts)) + 1, _LONGEST_ROW, "characters in a row")
            # A quoted cell may hold line ends.
            quotes = sum(part.count('"') for part in parts if '"' in part)
            while quotes % 2 and parts[-1] and len(parts) < 1000:
                parts.append(text.readline(_LONGEST_ROW))
                quotes += parts[-1].count('"')
            block = "".join(parts)
            yield block if block.endswith("\n") else block.removesuffix("\x1a") + "\n"
    finally:
        if not file.closed:
            text.detach()
