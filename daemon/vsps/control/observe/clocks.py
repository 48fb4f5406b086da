"""Senders whose clocks are wrong. A stamp that keeps pace with time is live, however far off it is."""

from typing import NamedTuple

from vsps.control import tuning


class _Sender(NamedTuple):
    arrived: float
    stamp: float
    # How far its stamps are behind; negative if they are ahead. None until two in a row agree.
    offset: float | None


class SenderClocks:
    def __init__(self) -> None:
        # By topic and source, and only those whose last stamp was far off.
        self._senders: dict[tuple[str, str], _Sender] = {}

    def age(self, sender: tuple[str, str], stamp: float, age: float, now: float, stale_seconds: float) -> float:
        """The true age of a live message whose stamp makes it `age` seconds old."""
        last = self._senders.get(sender)
        if last and stamp <= last.stamp and last.offset is not None and abs(age - last.offset) < stale_seconds / 2:
            # A repeat, or a message that was overtaken.
            return max(age - last.offset, 0.0)
        if abs(age) <= stale_seconds / 2:
            self._senders.pop(sender, None)
            return max(age, 0.0)
        offset = None
        # A backlog advances faster than time does, and a stuck sender not at all.
        if last and stamp > last.stamp and abs((stamp - last.stamp) / max(now - last.arrived, 1e-9) - 1) < 0.5:
            offset = age
        elif last and last.offset is not None and stamp > last.stamp and abs(age - last.offset) < stale_seconds / 2:
            offset = min(age, last.offset)
        self._senders.pop(sender, None)
        self._senders[sender] = _Sender(now, stamp, offset)
        if len(self._senders) > tuning.MOST_CLOCKS:
            del self._senders[next(iter(self._senders))]
        return max(age - (offset or 0.0), 0.0)

    def offsets(self, since: float) -> dict[str, float]:
        """By topic, how many seconds the clock of a sender that was heard since then is behind."""
        heard = ((topic, sender) for (topic, _), sender in self._senders.items() if sender.arrived >= since)
        return {topic: sender.offset for topic, sender in heard if sender.offset is not None}
