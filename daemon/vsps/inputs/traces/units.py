"""Units of demand, as people and tools write them."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from vsps.model.arrays import Floats

ASK = "name the unit with --unit, such as req/s, req/min, 'k req/s', or count for a sum over each row's period"
_SCALES = {"k": 1e3, "thousand": 1e3, "1000": 1e3, "000": 1e3, "mil": 1e6, "million": 1e6, "bil": 1e9, "billion": 1e9}
_PERIODS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86_400),
}
_NOUN = r"(?:request ?counts?|requests?|reqs?|quer(?:y|ies)|hits?|calls?|op(?:eration)?s?|transactions?|counts?)"
_SCALE = rf"(?:(?:in |x ?)?(?P<scale>{'|'.join(_SCALES)})s?(?: of)? ?)?"
_PERIOD = rf"(?P<many>\d+)?[ -]?(?P<period>{'|'.join(sorted(_PERIODS, key=len, reverse=True))})"
_RATE = re.compile(rf"{_SCALE}(?:{_NOUN}|[rq])? ?(?:/ ?|per |an? |each ){_PERIOD}")
_SHORT = re.compile(rf"{_SCALE}(?:req|[rqto])p(?P<many>)(?P<period>[smhd])")
_COUNT = re.compile(rf"{_SCALE}(?:(?:sum|total|number)(?: of)? ?)?{_NOUN}?(?: sum| total)?")
_STATISTIC = re.compile(r"\b(?:avg|average|mean|median|max|maximum|peak|p\d\d)\b")
# In other words, a rate has to name what it counts: "one row per minute" is none.
_UNNAMED = re.sub(r"[(][?]P<[a-z]+>", "(?:", f"(?={_SCALE}(?:{_NOUN}|[rq] ?/)){_RATE.pattern}|{_SHORT.pattern}")
_IN_TEXT = re.compile(rf"(?<![\w/])(?:{_UNNAMED})(?![\w/])")
_OTHER_RATE = re.compile(
    r"\b(?:requests?|reqs?|queries|hits|calls) ?(?:/ ?|per )(?:\d+ ?)?(?:ms|milli\w+|w|weeks?|months?|years?)\b"
)
_UNIT_LIKE = re.compile(
    rf"[/%]|^\d|\b(?:per|{_NOUN}|{'|'.join(_SCALES)}|{'|'.join(_PERIODS)}|[mnμu]s|\w*(?:bits?|bytes?|ps|pm|seconds)"
    r"|[kmgt]i?b|percent|sessions?|users?|connections?|errors?|cores?|tokens?)\b"
)
_INCREASE = re.compile(r"\b(?:increase|delta)\s*\(.*\[(\d+)([smhd])[\]:]")


class Unit(NamedTuple):
    """So many requests in so many seconds. With None, in the time from one row to the next."""

    requests: float
    seconds: float | None

    def to_rps(self, values: Floats, times: Floats) -> Floats:
        """Rows may be missing, so a row's period is the usual step, or the shorter of two equally usual ones."""
        steps = np.sort(np.diff(times))
        return values * self.requests / (self.seconds or float(steps[(len(steps) - 1) // 2]))

    def __str__(self) -> str:
        many = "requests" if self.requests == 1 else f"units of {self.requests:,.0f} requests"
        if self.seconds is None:
            return f"{many} in each row's period"
        return f"{many} a second" if self.seconds == 1 else f"{many} in {self.seconds:g} s"


RPS, COUNT = Unit(1, 1), Unit(1, None)


def _plain(text: str) -> str:
    # Only a capital M is a million.
    text = re.sub(r"\bM(?= ?(?i:req|r|q|op)| ?/)", "million ", unicodedata.normalize("NFKC", text))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text)
    return " ".join(re.sub(r"[_,'’]|\.(?!\d)", " ", text.casefold().replace("×", "x")).split())


def parse(text: str) -> Unit | None:
    """Text that is a unit and nothing else. None if it is not understood."""
    plain = " ".join(_STATISTIC.sub("", _plain(text).strip("()[] ")).split())
    if found := _RATE.fullmatch(plain) or _SHORT.fullmatch(plain):
        seconds = int(found["many"] or 1) * _PERIODS[found["period"]]
        return Unit(_SCALES.get(found["scale"], 1), seconds) if seconds else None
    if found := _COUNT.fullmatch(plain):
        # A scale alone, as in "(thousands)", leaves it a rate.
        counted = re.search(f"{_NOUN}|sum|total|number", plain)
        return Unit(_SCALES.get(found["scale"], 1), None if counted else 1)
    return None


def looks_like_one(text: str) -> bool:
    """Brackets may also hold a mere label, such as a city."""
    return bool(_UNIT_LIKE.search(_plain(text)))


def stated_in(text: str) -> Unit | None:
    """A rate within other words: a title, a metric's name, or a query. Raises `ValueError` for an unusable one."""
    if found := _INCREASE.search(text):
        return Unit(1, int(found[1]) * _PERIODS[found[2]])
    if ".as_count()" in text:
        return COUNT
    plain = _plain(text)
    if other := _OTHER_RATE.search(plain):
        raise ValueError(f"the unit {other[0]!r} is not understood")
    stated = list(dict.fromkeys(filter(None, (parse(found[0]) for found in _IN_TEXT.finditer(plain)))))
    if len(stated) > 1:
        raise ValueError(f"is said to be in both {stated[0]} and {stated[1]}")
    if stated and (scale := re.search(r"\b(thousand|million)s\b", plain)):
        return stated[0]._replace(requests=_SCALES[scale[1]])
    return next(iter(stated), None)
