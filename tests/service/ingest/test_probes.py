import http.server
import ssl
import threading

import pytest
import trustme

from tests.support.daemon import two_sites
from tests.support.processes import free_port
from vsps.adapters.sources.health_url import failure_of
from vsps.control.observe.observation import FleetState
from vsps.control.observe.telemetry import Telemetry
from vsps.inputs.config.schema import Config, HealthChecks
from vsps.service.ingest.inbox import Inbox
from vsps.service.ingest.probes import Probes
from vsps.service.runtime.clock import ManualClock


class Probed:
    """Three datacenters. Those in `probed` have a `health_url`, and those in `reporting` report their servers."""

    def __init__(self, probed="abc", reporting="abc", pools=(), **servers):
        config = two_sites(clients=[{"name": "city", "rtt_ms": {"a": 10}}])
        site = config["datacenters"][0] | {"pools": list(pools)}
        urls = {dc: {"health_url": "http://127.0.0.1:1/"} for dc in probed}
        loaded = Config.model_validate(config | {"datacenters": [site | {"name": n} | urls.get(n, {}) for n in "abc"]})
        self.inbox = Inbox(Telemetry(loaded.problem(), loaded.control), ManualClock(1000.0))
        self.probes, self.reporting = Probes(loaded, self.inbox), reporting
        self.servers = dict.fromkeys("abc", 5) | servers

    def rounds(self, *failing):
        """Returns who is out of service after each round."""
        found = []
        for names in failing:
            self.inbox.clock.now += 1
            for dc in self.reporting:
                self.inbox.take_count(dc, FleetState(self.servers[dc], self.servers[dc]), self.inbox.clock.now)
            self.probes.take({dc: "HTTP 503" if dc in names else None for dc in self.probes.calls})
            found.append("".join(sorted(self.inbox.observe().out_of_service)))
        return found


def test_it_takes_three_failures_in_a_row_and_then_five_successes():
    world = Probed()
    assert world.rounds("a", "a", "", "a", "a", "", "a", "a", "a") == [""] * 8 + ["a"]
    assert world.rounds("", "", "", "", "a", "", "", "", "", "") == ["a"] * 9 + [""]


def test_a_datacenter_that_never_reported_can_fail_too():
    assert Probed(reporting="bc").rounds(*"aaa")[-1] == "a"


def test_an_outage_at_this_end_moves_nothing_though_it_begins_and_ends_unevenly():
    world = Probed()
    assert set(world.rounds("a", "ab", *["abc"] * 20, "bc", "c", "")) == {""}
    world.rounds(*["abc"] * 3)
    assert "suspects its own network" in world.probes.faults["health_url"]


def test_a_datacenter_that_failed_before_stays_unhealthy_while_all_fail():
    assert Probed().rounds(*"aaa", *["abc"] * 10)[2:] == ["a"] * 11


@pytest.mark.parametrize(("reporting", "unhealthy"), [("ab", "a"), ("a", "")])
def test_a_lone_probe_counts_only_while_another_datacenter_is_heard(reporting, unhealthy):
    assert Probed("a", reporting).rounds(*"a" * 10)[-1] == unhealthy


def test_a_datacenter_without_servers_may_fail_its_probe():
    world = Probed(c=0)
    assert (set(world.rounds(*"c" * 10)), world.probes.faults) == ({""}, {})
    world.servers["c"] = 1
    assert world.rounds(*"ccc")[-1] == "c"
    world.servers["c"] = 0
    assert world.rounds("c") == [""]


def test_its_first_servers_are_ready_once_they_have_passed_a_probe():
    world = Probed(c=0)
    world.rounds("c")
    world.servers["c"] = 4
    assert (world.rounds("c"), world.inbox.observe().states["c"].ready) == ([""], 0)
    assert (world.rounds(""), world.inbox.observe().states["c"].ready) == ([""], 4)


def test_a_second_failure_is_not_blamed_on_the_network():
    assert Probed(reporting="c", c=0).rounds(*["ac"] * 5, *["abc"] * 5)[-1] == "ab"


def test_nor_is_one_unhealthy_whose_last_servers_are_just_going():
    world = Probed()
    world.probes.emptying = {"c"}
    assert set(world.rounds(*"c" * 10)) == {""}


@pytest.mark.parametrize(("before", "unhealthy"), [("b", "a"), ("", "")])
def test_an_empty_datacenter_speaks_for_the_network_only_if_it_used_to_answer(before, unhealthy):
    assert Probed("ab", b=0).rounds(before, *["ab"] * 10)[-1] == unhealthy


def test_empty_datacenters_alone_raise_no_suspicion():
    world = Probed("bc", b=0, c=0)
    assert (set(world.rounds(*["bc"] * 5)), world.probes.faults) == ({""}, {})


class Answers(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path == "/hang":
            self.server.done.wait()
        elif self.path != "/close":
            self.send_response(int(self.path[1:4]))
            self.send_header("Location", "/500")
            self.end_headers()


@pytest.fixture
def site(stack):
    server = stack.enter_context(http.server.ThreadingHTTPServer(("127.0.0.1", 0), Answers))
    server.done, server.address = threading.Event(), f"127.0.0.1:{server.server_port}"
    server.start = threading.Thread(target=server.serve_forever, args=[0.02]).start
    yield server
    server.done.set()
    server.shutdown()


@pytest.mark.parametrize(
    ("path", "cause"),
    [("204", None), ("302", None), ("404?token=secret", "HTTP 404"), ("503", "HTTP 503"), ("close", "no valid HTTP")],
)
async def test_what_a_probe_makes_of_an_answer(path, cause, site):
    site.start()
    found = await failure_of(f"http://{site.address}/{path}", HealthChecks(timeout_seconds=60))
    assert found is None if cause is None else found.startswith(cause) and "secret" not in found


async def test_silence_and_a_closed_port_are_failures(site):
    site.start()
    assert "within 0.1 s" in await failure_of(f"http://{site.address}/hang", HealthChecks(timeout_seconds=0.1))
    assert "Cannot connect" in await failure_of(f"http://127.0.0.1:{free_port()}/", HealthChecks(timeout_seconds=60))


async def test_a_certificate_is_checked(site, tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    site.socket = context.wrap_socket(site.socket, server_side=True)
    site.start()
    url = f"https://{site.address}/200"
    assert "certificate" in await failure_of(url, HealthChecks(timeout_seconds=60))
    assert await failure_of(url, HealthChecks(timeout_seconds=60, ca_file=tmp_path / "ca.pem")) is None


def test_with_pools_a_probe_goes_by_all_the_datacenters_servers():
    world = Probed(pools=[{"name": "spot", "cost_per_hour": 1, "spot": True}], a=0)
    world.inbox.take_count("a/spot", FleetState(5, 5), 1000)
    world.probes.emptying = {"a"}
    assert world.rounds(*"aaaa") == ["", "", "a", "a"]
    # The cause was a reclaim. If it stayed unhealthy, no other pool of it would get an order.
    world.inbox.take_count("a/spot", FleetState(5, 0, launched=0), 1004)
    assert world.rounds(*"aaaa") == [""] * 4
    assert world.inbox.telemetry.starting == {"a"}
