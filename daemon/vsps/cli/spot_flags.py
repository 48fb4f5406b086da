"""The flags that say when spot pools are lost in a replay: by an availability trace, or at a rate."""

import math
import random
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from vsps.inputs.errors import InputError, quoted, suggestion
from vsps.inputs.traces.availability import Availability, read_availability
from vsps.inputs.traces.trace import Trace, is_date
from vsps.model.wording import duration, some
from vsps.sim.stock import LossRate, Stock

# For a pool of which nothing is said. Never losing it would promise a saving that no cloud gives.
ASSUMED = LossRate(0.2, 30 * 60.0)
_MOST_PER_HOUR, _MOST_OUTAGE_MINUTES = 60, 1e6
# Changes of stock in one replay.
_MOST_CHANGES = 5_000_000


class SpotFlags(NamedTuple):
    availability: Path | None
    chosen_set: str | None
    from_hour: float | None
    repeat: bool
    losses_per_hour: list[str] | None
    outage_minutes: list[str] | None


class Losses(NamedTuple):
    stock: Stock
    # By DC/POOL, where its losses come from: "trace", "rate", or "assumed" if no flag says.
    sources: dict[str, str]
    # That in words, for the summary; and remarks on the file.
    basis: list[str]
    notes: list[str]


def losses_of(
    flags: SpotFlags,
    pools: Sequence[str],
    demand: Trace,
    seed: int,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Losses:
    """`pools` are the spot pools, as DC/POOL."""
    if not flags.availability and (flags.chosen_set is not None or flags.from_hour is not None or flags.repeat):
        raise InputError("--availability-set, --availability-from-hour and --availability-repeat need --availability")
    if not pools and (flags.availability or flags.losses_per_hour or flags.outage_minutes):
        raise InputError("--availability, --losses-per-hour and --outage-minutes need a pool with `spot: true`")
    changes, basis, notes = dict[str, list[float]](), list[str](), list[str]()
    if path := flags.availability:
        read = read_availability(path, pools, flags.chosen_set, encoding, decimal, date_order)
        changes, basis = _played(path.name, read, flags, demand)
        notes = [f"{path.name}: {text}" for text in read.notes]
        if lacking := [key for key in pools if key not in changes]:
            basis.append(f"{path.name} has nothing on {some(lacking, 12)}.")
    sources, left = dict.fromkeys(changes, "trace"), [key for key in pools if key not in changes]
    rates = _by_pool("--losses-per-hour", flags.losses_per_hour, pools, left, _MOST_PER_HOUR)
    minutes = _by_pool("--outage-minutes", flags.outage_minutes, pools, left, _MOST_OUTAGE_MINUTES)
    alike: dict[tuple[LossRate, bool], list[str]] = {}
    for key in left:
        outage_seconds = 60 * minutes[key] if key in minutes else ASSUMED.outage_seconds
        rate = LossRate(rates.get(key, ASSUMED.per_hour), outage_seconds)
        # With dice of its own, a pool is lost at the same times whatever other pools there are.
        changes[key] = rate.changes(demand.seconds, random.Random(f"{seed} {key}"))
        sources[key] = "rate" if key in rates else "assumed"
        alike.setdefault((rate, key in rates), []).append(key)
    basis += [_in_words(*kind, "each spot pool" if keys == pools else some(keys)) for kind, keys in alike.items()]
    if sum(len(keys) for (rate, _), keys in alike.items() if rate.per_hour) > 1:
        basis.append(f"Those losses are drawn for each pool alone (--seed {seed}); real zones often go together.")
    return Losses(Stock(changes), sources, basis, notes)


def _in_words(rate: LossRate, given: bool, whom: str) -> str:
    if not rate.per_hour:
        return f"By --losses-per-hour, {whom} is never lost."
    how = f"a loss rate of {rate.per_hour:g} an hour for {whom}, with a mean outage of {duration(rate.outage_seconds)}"
    if given:
        return f"This is at {how}."
    return f"This only assumes {how}; give your own with --availability or --losses-per-hour."


def _by_pool(
    flag: str, given: list[str] | None, pools: Sequence[str], untraced: Sequence[str], most: float
) -> dict[str, float]:
    """From NUMBER, POOL=NUMBER or DC/POOL=NUMBER. The more exact name counts."""
    values = {}
    for text in given or ():
        name, _, number = text.rpartition("=")
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if not 0 <= value <= most:
            raise InputError(f"{flag}: {quoted(text)} needs a number from 0 to {most:,.0f}, alone or as POOL=NUMBER")
        if not any(name in _names_of(key) for key in pools):
            known = [each for key in pools for each in _names_of(key)[:2]]
            raise InputError(f"{flag}: no spot pool is named {quoted(name)}{suggestion(name, known)}")
        if not any(name in _names_of(key) for key in untraced):
            raise InputError(f"{flag}: {quoted(text)} would have no effect, since --availability covers that")
        values[name] = value
    return {key: values[name] for key in untraced for name in reversed(_names_of(key)) if name in values}


def _names_of(key: str) -> tuple[str, str, str]:
    return key, key.partition("/")[2], ""


def _played(name: str, read: Availability, flags: SpotFlags, demand: Trace) -> tuple[dict[str, list[float]], list[str]]:
    """The changes of stock, counted from the demand's first row; and in words, what was played."""
    origin, begins = read.first if is_date(read.first) else 0.0, float(demand.times[0])
    overlap = is_date(begins) == is_date(read.first) and origin < demand.times[-1] and begins < read.last
    by_clock = overlap and flags.from_hour is None
    start, length = begins if by_clock else origin + 3600 * (flags.from_hour or 0.0), read.last - origin
    if flags.from_hour and start >= read.last:
        raise InputError(f"--availability-from-hour: {name} ends {length / 3600:g} hours after its start")
    covered, rounds = read.last - start, 1
    when = "at the demand's own times" if by_clock and begins else f"from its hour {(start - origin) / 3600:g}"
    basis = [f"Spot is lost as in {name}, {when}."]
    if covered < demand.seconds:
        ends = f"That file ends {covered / 3600:,.1f} hours into the {demand.seconds / 3600:,.1f} of the demand"
        if flags.repeat and length:
            rounds += math.ceil((demand.seconds - covered) / length)
            basis.append(f"{ends}, and is then repeated.")
        else:
            basis.append(f"{ends}. From there each pool stays as it was, unless --availability-repeat is given.")
    if rounds > 1 and rounds * sum(map(len, read.states.values())) > _MOST_CHANGES:
        raise InputError(f"--availability-repeat: {name} spans only {duration(length)}; check the unit of its times")
    if late := [key for key, states in read.states.items() if states[0][0] > start]:
        basis.append(f"Until their first rows, these count as obtainable: {some(late)}.")
    changes: dict[str, list[float]] = {key: [] for key in read.states}
    for key, states in read.states.items():
        for turn in range(rounds):
            for at, obtainable in states if states[0][0] == origin else [(origin, True), *states]:
                # The last moment of one round is the first of the next.
                if obtainable == len(changes[key]) % 2 and (at < read.last or turn == rounds - 1):
                    changes[key].append(at + turn * length - start)
    return changes, basis
