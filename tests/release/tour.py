"""Takes one daemon through everything that it reads and writes, and notes what it offers."""

import json
import time
from contextlib import ExitStack
from datetime import UTC, datetime

from tests.release import surface
from tests.support.broker import Mosquitto, Tap
from tests.support.command import CommandFleet
from tests.support.daemon import RunningDaemon, two_sites
from tests.support.haproxy import Haproxy
from tests.support.processes import eventually


def tour(folder):
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(folder))
        tap = stack.enter_context(Tap(broker.port))
        proxy = stack.enter_context(Haproxy(folder, {"city": ["near", "cheap"]}))
        config = two_sites(
            broker.url, control={"stale_seconds": 600}, routers=[{"type": "haproxy", "address": proxy.address}]
        )
        config["datacenters"][0]["scaler"] = CommandFleet(folder / "near", 10).access
        tap.fleet(cheap=0)
        tap.inputs["demand/city"] = 950
        with RunningDaemon(folder, config, "--dry-run", name="dry-run"):
            eventually(lambda: any(preview["actions"] and preview["holds"] for preview in tap.on("preview")))

        daemon = stack.enter_context(RunningDaemon(folder, config))
        eventually(lambda: tap.last("scale/near").get("servers") == 0)
        daemon.reload()
        tap.inputs.clear()
        topics_in = _send_each_input(daemon, tap)
        eventually(lambda: daemon.status()["report"]["holds"])
        found = {"mqtt_in": topics_in, "http": surface.http_routes(daemon), "metrics": surface.metrics(daemon)}

        with Tap(broker.port) as late:
            eventually(lambda: all(late.on(topic) for topic in ("scale/", "route/", "plan", "status")))
            tap.heard += late.heard
        out = surface.topics_out(tap)
        return found | {"mqtt_out": {topic: out[topic] for topic in out if not topic.startswith("override/")}}


def _send_each_input(daemon, tap):
    """An input counts as offered once its effect shows. At the end, all kinds of override are in force."""
    found = {}

    def report():
        return daemon.status()["report"]

    def cheap(key):
        return report()["datacenters"][1][key]

    def demand():
        return report()["demand_rps"]

    def order(kind):
        return next((order for order in report()["overrides"] if order["kind"] == kind), {})

    def offer(topic, body, has_effect, note=None):
        """Sent until it shows, because it takes several samples to move an RTT."""
        real = topic.replace("CLIENT", "city").replace("DC", "near" if topic.startswith("override") else "cheap")
        try:
            eventually(lambda: tap.send(real, body, qos=1) and has_effect(), 30)
        except AssertionError:
            raise AssertionError(f"{topic} {json.dumps(body)} has no effect") from None
        found.setdefault(topic, set()).update([note] if note else body)

    offer("demand/CLIENT", 910, lambda: demand() == 910, "bare number")
    offer("demand/CLIENT", {"rps": 920, "ts": time.time() + 2}, lambda: demand() == 920)
    dated = {"rps": 5, "source": "other", "ts": datetime.now(UTC).isoformat()}
    # The first source goes on reporting, or the second would be taken for its successor.
    offer(
        "demand/CLIENT", dated, lambda: tap.send("demand/city", 920) and demand() == 925, "source, and ts as RFC 3339"
    )
    offer("rtt/CLIENT/DC", 20, lambda: cheap("reach_ms") == 20, "bare number")
    offer("rtt/CLIENT/DC", {"ms": 40}, lambda: cheap("reach_ms") == 40)
    offer("rtt/CLIENT", {"ms": {"cheap": 60}}, lambda: cheap("reach_ms") == 60)

    until = int(time.time()) + 3600
    offer("override/pause", {"active": True, "until": until}, lambda: order("pause").get("until") == until)
    offer("override/pause", {"active": False}, lambda: not order("pause"), "lifted by active: false")
    state = {"desired": 30, "ready": 29, "load_rps": 2950, "cost_per_hour": 1.5}
    offer("state/DC", state, lambda: (cheap("desired"), cheap("ready"), cheap("cost_per_hour")) == (30, 29, 1.5))
    offer("state/DC", state, lambda: daemon.metric("vsps_holds", reason="unrouted_load"))
    offer("override/pause", {"active": True}, lambda: order("pause"))
    offer("state/DC", state | {"healthy": False}, lambda: cheap("healthy") is False)
    offer("state/DC", state | {"healthy": True}, lambda: cheap("healthy"))
    offer("state/DC", state | {"load_rps": 920}, lambda: cheap("margin_ms"))
    offer("override/pause-shrink", {"active": True}, lambda: order("pause-shrink"))
    offer("override/drain/DC", {"active": True}, lambda: order("drain"))
    offer("override/pin/DC", {"active": True, "servers": 2}, lambda: order("pin").get("servers") == 2)
    eventually(lambda: len(tap.last("status")["overrides"]) == 4)
    return found
