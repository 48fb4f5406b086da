"""Fetches past demand from Prometheus, for replay."""

import math
import time

from vsps.adapters.sources.prometheus import Prometheus
from vsps.inputs.config.schema import Config
from vsps.inputs.errors import InputError
from vsps.inputs.traces import units
from vsps.inputs.traces.json_forms import matrix_series
from vsps.inputs.traces.series import Series, from_series
from vsps.inputs.traces.trace import Trace

# Prometheus refuses more than 11,000 points for one series.
_POINTS_A_QUERY = 10_000
# And a reply has to fit in memory, also with thousands of clients.
_VALUES_A_QUERY = 1_000_000


async def fetch_demand(config: Config, days: float, step_seconds: float, unit: units.Unit | None) -> Trace:
    """The config's own demand query, so that replay sees what the daemon would have."""
    if config.prometheus is None or config.prometheus.demand is None:
        raise InputError("give a trace, or add prometheus.demand to the config for replay to fetch one")
    source, demand = Prometheus(config.prometheus, config.control), config.prometheus.demand
    clients = [client.name for client in config.clients]
    last = math.floor(time.time() / step_seconds)
    first, each = last - math.ceil(days * 86_400 / step_seconds), min(_POINTS_A_QUERY, _VALUES_A_QUERY // len(clients))
    found: dict[str, Series] = {}
    for start in range(first, last + 1, each):
        span = {"start": start * step_seconds, "end": min(start + each - 1, last) * step_seconds, "step": step_seconds}
        data = await source.call("query_range", {"query": demand.query, **{k: f"{v:.3f}" for k, v in span.items()}})
        for series in matrix_series(source.name, data, unit or units.RPS, demand.client_label):
            found[series.title] = series._replace(values={**found.get(series.title, series).values, **series.values})
    trace = from_series(source.name, list(found.values()), clients)
    if trace.seconds < 0.9 * days * 86_400:
        trace.notes.append(f"it has data for only {trace.seconds / 86_400:.2g} of the last {days:g} days")
    return trace
