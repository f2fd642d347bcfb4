"""Tell Chinese, Japanese and Korean code pages from Windows-1252, which decodes nearly any bytes without complaint.

Statistical detectors need sentences, and a study file may hold a single ±. So this asks only whether Western text
could look like this, and in which code page the characters are everyday ones.
"""

import re
from itertools import islice
from typing import NamedTuple


class CodePage(NamedTuple):
    name: str
    codec: str
    everyday: bytes
    """A pattern for the two bytes of its commonly used letters."""


_CODE_PAGES = (
    CodePage("cp949 (Korean)", "cp949", rb"[\xb0-\xc8][\xa1-\xfe]"),
    CodePage("GBK (Simplified Chinese)", "gbk", rb"[\xb0-\xd7][\xa1-\xfe]"),
    CodePage("Big5 (Traditional Chinese)", "cp950", rb"[\xa4-\xc6]."),
    CodePage("Shift-JIS (Japanese)", "cp932", rb"[\x82\x83\x88-\x98].|\x81\x5b"),
)
_SIGNS = re.compile("[±×÷·−－°℃²³、。，：（）\u3000Α-ω]")
_LEAST_EVERYDAY_SHARE = 0.5
_WORDS_EXAMINED = 2000

_WORD = re.compile(rb"[\x80-\xff][\x40-\xff]*")
_MARKS = "[«»“”‘’„–—…•\xa0\xad°ºª²³¹·×÷±µ§©®™€½¼¾¿]"
_WESTERN_RUN = re.compile(f"{_MARKS}{{0,3}}[À-ÿŠšŽžŒœŸ]{{0,3}}{_MARKS}{{0,3}}|[^\ufffd]")
_RUN = re.compile("[^\0-\x7f]+")
_EXCLAMATION = re.compile("¡(?=.[a-z]{2})")
_KATAKANA_OR_GREEK = re.compile("ƒ[@-~]|£[D-~]")
"""In Shift-JIS and in Big5, where the second byte is one of ASCII's."""


def looks_western(text: str) -> bool:
    """Whether text that was decoded as Windows-1252 has its accents and signs as Western languages place them."""
    runs = islice(_RUN.finditer(_EXCLAMATION.sub("", text)), _WORDS_EXAMINED)
    return all(_WESTERN_RUN.fullmatch(run[0]) for run in runs) and not _KATAKANA_OR_GREEK.search(text)


def likely_code_pages(data: bytes) -> list[str]:
    """The names of those in which the bytes make the most sense. There are none if they make little in any."""
    words = b" ".join(word[0] for word in islice(_WORD.finditer(data), _WORDS_EXAMINED))
    shares = {page.name: _everyday_share(words, page) for page in _CODE_PAGES}
    return [name for name, share in shares.items() if share >= max(_LEAST_EVERYDAY_SHARE, *shares.values())]


def _everyday_share(words: bytes, page: CodePage) -> float:
    try:
        letters = [letter for letter in words.decode(page.codec) if not letter.isascii()]
    except UnicodeError:
        return 0
    everyday = [_SIGNS.match(x) or re.fullmatch(page.everyday, x.encode(page.codec, "replace")) for x in letters]
    return sum(map(bool, everyday)) / max(len(letters), 1)
