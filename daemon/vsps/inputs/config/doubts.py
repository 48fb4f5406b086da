"""What a valid config holds that may not work as its author meant."""

import re
from collections.abc import Iterator

from vsps.inputs.config.requests import matchers
from vsps.inputs.config.schema import Config, ProfileCapacity
from vsps.model.bill import fleet_bill
from vsps.model.problem import Problem
from vsps.model.wording import some


def remarks(config: Config) -> Iterator[str]:
    """Each starts with `note:` or `warning:`."""
    dipping: dict[str, list[str]] = {}
    for dc in config.datacenters:
        if isinstance(dc.capacity, ProfileCapacity) and (dips := dc.capacity.dips):
            dipping.setdefault(some([*map(str, dips)]), []).append(dc.name)
    for points, names in dipping.items():
        yield f"note: the profile of {some(names)} dips at point {points}; it is smoothed to the slower time before it"
    yield from (f"warning: {doubt}" for doubt in price_doubts(config.problem(), config.control.max_cost_per_hour))
    yield from _request_remarks(config)


def embedded_broker_doubt(config: Config) -> str | None:
    acts_on_systems = config.routers or any(dc.scaler.type != "mqtt" for dc in config.datacenters)
    if config.mqtt.url or not (config.has_broker and acts_on_systems):
        return None
    return (
        "the embedded broker has no access control, so any user of this machine can pause vsps or feed it false "
        "demand. Before it acts, set `mqtt: false` if nothing uses MQTT, or else `mqtt.url` to a broker with ACLs"
    )


def acting_doubts(config: Config) -> Iterator[str]:
    """What matters only to a daemon that acts."""
    if config.has_broker:
        yield from filter(None, [embedded_broker_doubt(config)])
        return
    if unscaled := [dc.name for dc in config.datacenters if dc.scaler.type == "mqtt"]:
        yield f"with `mqtt: false`, nothing reports or sets the count of {some(unscaled)}; give each a `scaler`"
    if not config.routers and len(config.datacenters) > 1:
        yield "with `mqtt: false`, nothing applies the routes, so no server is ever removed; add `routers`"
    if not (config.prometheus and config.prometheus.demand):
        yield "with `mqtt: false`, nothing reports demand, so no server is ever removed; set `prometheus.demand`"


def _request_remarks(config: Config) -> Iterator[str]:
    if not (config.prometheus and (requests := config.prometheus.requests)):
        return
    prometheus, place = config.prometheus, "prometheus.requests"
    if not requests.failed and not prometheus.latency_buckets:
        unknown = "" if prometheus.errors else ", and it gives no errors"
        yield f"warning: {place} has no `failed`, so every request in its histogram counts as a success{unknown}"
    for matcher in matchers(requests.failed) + matchers(requests.selector):
        if matcher.operator in ("=", "!=") and re.search(r"\||\.[.*+]", matcher.value):
            meant = matcher._replace(operator=f"{matcher.operator[0]}~")
            yield f"warning: {place}: {matcher} compares plain text; for a pattern, write {meant}"
    if not (requests.unit or requests.named_unit):
        yield f"note: {place}: the bounds of {requests.histogram} are taken to be seconds; if not, set `unit`"
    if (window := requests.window_seconds) and window > config.report_seconds:
        yield (
            f"warning: {place}.window_seconds is {window:g}, but a measurement is taken to cover at most "
            f"{config.report_seconds:g} s; raise control.stale_seconds to {2 * window:g}"
        )
    if own := [f"`{key}`" for key in ("load", "errors", "latency_buckets") if getattr(prometheus, key)]:
        yield f"note: the query under {some(own)} takes the place of {place} for that signal"


def price_doubts(problem: Problem, max_cost_per_hour: float | None) -> Iterator[str]:
    dcs, sized = problem.datacenters, problem.kb_per_request
    charging = [name for name, dc in dcs.items() if dc.cost_per_gb]
    charged = [client for client, prices in problem.cost_per_gb.items() if prices]
    if charging and not sized:
        yield f"the cost_per_gb of {some(charging)} has no effect: no client has a kb_per_request"
    if sizeless := [client for client in charged if client not in sized]:
        yield f"the cost_per_gb of {some(sizeless)} has no effect without a kb_per_request beside it"
    if sized and not charging and sized.keys().isdisjoint(charged):
        yield f"the kb_per_request of {some(list(sized))} has no effect: no cost_per_gb applies to that traffic"
    for name, dc in dcs.items():
        if dc.reserved.servers > dc.limit:
            yield (
                f"{name} has {dc.reserved.servers} reserved servers, but its max_servers is {dc.limit}: "
                "the rest are paid for and never run"
            )
    if max_cost_per_hour is not None and (reserved := fleet_bill(dcs, {}).reserved) >= max_cost_per_hour:
        yield (
            f"reservations alone cost {reserved:g} an hour, so control.max_cost_per_hour ({max_cost_per_hour:g}) "
            "allows no growth on demand"
        )
