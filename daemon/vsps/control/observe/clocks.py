"""Senders whose clocks are wrong. A stamp that keeps pace with time is live, however far off it is."""

from typing import NamedTuple

# Stamps of one sender by which a message that is delivered again is known.
_STAMPS = 8
# Senders that are remembered. It bounds the table when senders invent names.
_MOST_SENDERS = 20_000


class _Sender(NamedTuple):
    arrived: float
    stamp: float
    # How far its stamps are behind; negative if they are ahead. None until two in a row agree.
    offset: float | None
    # By recent stamp, the time that its message was taken to be from.
    dated: dict[float, float]


class SenderClocks:
    def __init__(self) -> None:
        # By topic and source.
        self._senders: dict[tuple[str, str], _Sender] = {}

    def age(self, sender: tuple[str, str], stamp: float, age: float, now: float, stale_seconds: float) -> float:
        """The true age of a live message whose stamp makes it `age` seconds old."""
        last = self._senders.get(sender)
        if last and stamp in last.dated:
            # A repeat is as old as its first copy, whatever the clock has done since, or it could replace a newer one.
            return now - last.dated[stamp]
        if last and stamp <= last.stamp and last.offset is not None and abs(age - last.offset) < stale_seconds / 2:
            # It was overtaken.
            return max(age - last.offset, 0.0)
        offset = _offset(last, stamp, age, now, stale_seconds) if last and abs(age) > stale_seconds / 2 else None
        age, earlier = max(age - (offset or 0.0), 0.0), list(last.dated.items())[1 - _STAMPS :] if last else []
        self._senders.pop(sender, None)
        self._senders[sender] = _Sender(now, stamp, offset, dict([*earlier, (stamp, now - age)]))
        if len(self._senders) > _MOST_SENDERS:
            del self._senders[next(iter(self._senders))]
        return age

    def offsets(self, since: float) -> dict[str, float]:
        """By topic, how many seconds the clock of a sender that was heard since then is behind."""
        heard = ((topic, sender) for (topic, _), sender in self._senders.items() if sender.arrived >= since)
        return {topic: sender.offset for topic, sender in heard if sender.offset is not None}


def _offset(last: _Sender, stamp: float, age: float, now: float, stale_seconds: float) -> float | None:
    if stamp <= last.stamp:
        return None
    # A backlog advances faster than time does, and a stuck sender not at all.
    # The limit in seconds is for a long silence, beside which one late message would seem to keep pace.
    elapsed = now - last.arrived
    if abs(stamp - last.stamp - elapsed) < min(elapsed / 2, stale_seconds / 4):
        return age
    return min(age, last.offset) if last.offset is not None and abs(age - last.offset) < stale_seconds / 2 else None
