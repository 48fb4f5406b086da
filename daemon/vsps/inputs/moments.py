"""Durations and times, as operators type them."""

import re
from datetime import date, datetime, time, timedelta

_UNIT_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}
_LONGEST_SECONDS = 10 * 365 * 86_400
# A bare number from here on is Unix time.
_FIRST_UNIX_TIME, _LAST_UNIX_TIME = 1e9, 9e9


def seconds_of(text: str) -> float | None:
    """Of a duration such as 90s or 1h30m."""
    if not re.fullmatch(r"(\d+(\.\d+)?[smhd])+|\d+(\.\d+)?", text):
        return None
    seconds = sum(float(amount) * _UNIT_SECONDS[unit] for amount, unit in re.findall(r"([\d.]+)([smhd]?)", text))
    return seconds if seconds <= _LONGEST_SECONDS else None


def unix_time_of(text: str, now: float) -> float:
    """A time without a zone is in this machine's, and one without a date is the next. Raises ValueError."""
    text = text.strip()
    if text.lower() == "now":
        return now
    if re.fullmatch(r"\d+(\.\d+)?", text) and _FIRST_UNIX_TIME <= float(text) < _LAST_UNIX_TIME:
        return float(text)
    # A bare 18 could as well be an hour of the day.
    if re.fullmatch(r"\+.*|.*[smhd]", text) and (seconds := seconds_of(text.removeprefix("+"))) is not None:
        return now + seconds
    try:
        moment = _moment(re.sub(r" ?(UTC|GMT)$", "Z", text.upper()), now)
        if not 0 <= (unix_time := moment.timestamp()) < _LAST_UNIX_TIME:
            raise OverflowError
    except (ValueError, OverflowError, OSError):
        raise ValueError("must be a time such as 2027-03-01T18:00Z, '2027-03-01 18:00', 18:00 or +2h") from None
    if moment.tzinfo is None and moment.replace(fold=1).timestamp() != unix_time:
        raise ValueError("the clocks change at that time, so add its offset from UTC, as in +01:00")
    return unix_time


def _moment(text: str, now: float) -> datetime:
    if not re.match(r"\d\d?:\d\d", text):
        if not re.match(r"\d{4}-", text):
            raise ValueError
        return datetime.fromisoformat(text)
    of_day = time.fromisoformat(text if text[2] == ":" else f"0{text}")
    today: date = datetime.fromtimestamp(now, of_day.tzinfo).date()
    moment = datetime.combine(today, of_day)
    return moment if moment.timestamp() > now else moment + timedelta(days=1)
