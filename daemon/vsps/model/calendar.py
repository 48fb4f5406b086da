"""Users' days, which are not always 86,400 seconds long."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo


def days_before(unix_time: float, days: int, zone: str) -> float:
    """The same time on the clock of that zone, so many days earlier."""
    if zone == "UTC":
        return unix_time - 86_400 * days
    return (datetime.fromtimestamp(unix_time, UTC).astimezone(ZoneInfo(zone)) - timedelta(days=days)).timestamp()
