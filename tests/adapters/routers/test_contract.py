"""One contract for every router, then what is particular to each."""

import asyncio
from types import SimpleNamespace

import pytest

from tests.support.aws import Moto
from tests.support.daemon import two_sites
from tests.support.haproxy import Haproxy
from vsps.adapters.errors import OutsideError
from vsps.adapters.routers import route53 as route53_module
from vsps.inputs.config.schema import Config
from vsps.service.systems import Systems

DCS = ["near", "cheap"]
SPLIT = {"city": {"near": 0.2, "cheap": 0.8}}


def allowed(client, held):
    return True


def router_for(access):
    return Systems.of(Config.model_validate(two_sites(routers=[access]))).routers[0]


@pytest.fixture
def haproxy(tmp_path, stack):
    server = stack.enter_context(Haproxy(tmp_path, {"city": DCS, "town": ["near"]}))
    return SimpleNamespace(
        server=server,
        access={"type": "haproxy", "address": server.address},
        weights=server.weights,
        tamper=lambda: server.ask("set weight city/near 256"),
        break_down=server.kill,
    )


@pytest.fixture
def route53(stack, monkeypatch):
    monkeypatch.setattr(route53_module, "_REQUEST_GAP_SECONDS", 0)
    moto = stack.enter_context(Moto("route53"))
    zone = moto.client.create_hosted_zone(Name="example.com", CallerReference=moto.name)["HostedZone"]["Id"]

    def put(pairs, weight=1, ttl=0):
        common = {"Type": "A", "TTL": ttl, "Weight": weight, "ResourceRecords": [{"Value": "192.0.2.1"}]}
        records = [{"Name": f"{client}.example.com.", "SetIdentifier": dc, **common} for client, dc in pairs]
        changes = [{"Action": "UPSERT", "ResourceRecordSet": record} for record in records]
        moto.client.change_resource_record_sets(HostedZoneId=zone, ChangeBatch={"Changes": changes})

    def records(client):
        pages = moto.client.get_paginator("list_resource_record_sets").paginate(HostedZoneId=zone)
        return [r for page in pages for r in page["ResourceRecordSets"] if r["Name"] == f"{client}.example.com."]

    put([("city", "near"), ("city", "cheap"), ("town", "near")])
    return SimpleNamespace(
        put=put,
        records=records,
        access=moto.access
        | {"type": "route53", "zone_id": zone, "record": "{client}.example.com", "propagation_seconds": 0},
        weights=lambda client: {record["SetIdentifier"]: record["Weight"] for record in records(client)},
        tamper=lambda: put([("city", "near")], weight=255),
        break_down=lambda: moto.faults.append("Throttling"),
    )


@pytest.fixture(params=["haproxy", "route53"])
def target(request):
    return request.getfixturevalue(request.param)


async def test_weights_are_applied_once_and_drift_is_put_right(target):
    router = router_for(target.access)
    changed = []
    for tamper in (False, False, True):
        if tamper:
            target.tamper()
        result = await router.sync(SPLIT, DCS, allowed)
        assert (result.applied, target.weights("city")) == ({"city"}, {"near": 51, "cheap": 204})
        changed.append(result.changed)
    assert changed == [{"city"}, set(), {"city"}]
    await router.sync({"city": {"near": 1.0}}, DCS, allowed)
    assert target.weights("city") == {"near": 255, "cheap": 0}


async def test_a_route_with_no_entry_is_left_whole_and_holds_up_no_other(target):
    result = await router_for(target.access).sync({"town": {"cheap": 1.0}} | SPLIT, DCS, allowed)
    assert (result.applied, target.weights("town")) == ({"city"}, {"near": 1})
    assert "town" in result.faults[0]


async def test_checking_and_a_refused_permit_change_nothing(target):
    router = router_for(target.access)
    assert "2 " in await router.check({"city": DCS})
    with pytest.raises(OutsideError, match=r"has no .*town.*cheap"):
        await router.check({"town": DCS})
    asked = []
    result = await router.sync(SPLIT, DCS, lambda *question: asked.append(question))
    assert (result.applied, asked) == (set(), [("city", {"near": 0.5, "cheap": 0.5})])
    assert target.weights("city") == {"near": 1, "cheap": 1}


async def test_a_failure_may_be_retried(target):
    target.break_down()
    with pytest.raises(OutsideError) as failure:
        await router_for(target.access).sync(SPLIT, DCS, allowed)
    assert failure.value.retry


async def test_haproxy_is_never_left_with_all_weights_zero(haproxy, monkeypatch):
    router, between = router_for(haproxy.access), []
    ask = router._api.ask
    monkeypatch.setattr(router._api, "ask", lambda command: between.append(haproxy.weights("city")) or ask(command))
    for dc in DCS:
        await router.sync({"city": {dc: 1.0}}, DCS, allowed)
    assert {"near": 255, "cheap": 255} in between
    assert all(any(weights.values()) for weights in between)


async def test_haproxy_gets_a_new_route_before_the_others_are_compared(tmp_path, stack):
    clients = [f"c{number}" for number in range(700)]
    server = stack.enter_context(Haproxy(tmp_path, dict.fromkeys(clients, DCS)))
    router, wanted = router_for({"type": "haproxy", "address": server.address}), dict.fromkeys(clients, SPLIT["city"])
    assert (await router.sync(wanted, DCS, allowed)).applied == set(clients)
    server.ask("set weight c0/near 9")
    asked = []
    result = await router.sync(wanted | {"c699": {"near": 1.0}}, DCS, lambda c, held: not asked.append(c))
    assert (asked, result.applied) == (["c699", "c0"], set(clients))
    assert (server.weights("c0"), server.weights("c699")) == ({"near": 51, "cheap": 204}, {"near": 255, "cheap": 0})


async def test_haproxy_sends_no_traffic_to_a_server_that_it_sees_down(haproxy):
    haproxy.server.ask("disable server city/cheap")
    result = await router_for(haproxy.access).sync({"city": {"cheap": 1.0}}, DCS, allowed)
    assert (result.applied, haproxy.weights("city")["near"]) == (set(), 1)


@pytest.mark.parametrize(
    ("options", "message"), [({"level": "operator"}, "Permission denied"), ({"balance": "static-rr"}, "static")]
)
async def test_haproxy_errors_are_plain_text_and_not_success(options, message, tmp_path, stack):
    server = stack.enter_context(Haproxy(tmp_path, {"city": DCS}, **options))
    with pytest.raises(OutsideError, match=message):
        await router_for({"type": "haproxy", "address": server.address}).sync(SPLIT, DCS, allowed)


async def test_route53_waits_for_the_ttl_and_keeps_the_rest_of_the_record(route53, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(route53_module, "time", clock)
    route53.put([("city", dc) for dc in DCS], ttl=300)
    router, applied = router_for(route53.access), []
    for now in (1000, 1299, 1300):
        applied.append((now, (await router.sync(SPLIT, DCS, allowed)).applied))
    assert applied == [(1000, set()), (1299, set()), (1300, {"city"})]
    assert all(r["TTL"] == 300 and r["ResourceRecords"] == [{"Value": "192.0.2.1"}] for r in route53.records("city"))


async def test_route53_pages_and_batches_a_large_zone(route53):
    clients = [f"c{number:03}" for number in range(260)]
    for dc in DCS:
        await asyncio.to_thread(route53.put, [(client, dc) for client in clients])
    result = await router_for(route53.access).sync(dict.fromkeys(clients, SPLIT["city"]), DCS, allowed)
    assert result.applied == set(clients)
    assert route53.weights("c259") == {"near": 51, "cheap": 204}
