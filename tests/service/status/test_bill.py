"""The bill of a running daemon: in its metrics, its status, its page, and a live preview."""

import pytest
from playwright.sync_api import expect

from tests.service.status.test_page import page_at
from tests.support.bills import with_every_part
from tests.support.processes import eventually, vsps


def parts(daemon, name):
    daemon.wait_metric("vsps_running_cost_per_hour")
    return [daemon.metric(f"vsps_{name}_bill_per_hour", part=part) for part in ("reserved", "on_demand", "traffic")]


def test_a_daemon_fills_its_reservation_and_shows_the_bill(broker, tap, start):
    tap.fleet(near=10, cheap=0)
    tap.inputs["demand/city"] = 1000
    daemon = start(with_every_part(broker.url, control={"max_cost_per_hour": 50}))
    eventually(lambda: parts(daemon, "running") == parts(daemon, "planned") == pytest.approx([8.4, 3, 0.468]))
    assert daemon.metric("vsps_running_cost_per_hour") == pytest.approx(11.868)
    assert daemon.metric("vsps_saving_ratio") == pytest.approx(1 - 11.868 / 14.76)
    assert daemon.metric("vsps_servers_reserved", datacenter="near") == 7
    eventually(lambda: tap.last("plan")["bill"]["traffic"] == pytest.approx(0.468))

    status = vsps("status", daemon.url).stdout
    assert "11.87 running (ceiling 50.00 without traffic)" in status
    assert "Running: 8.400 reserved + 3.000 on demand + 0.468 traffic" in status
    with page_at(daemon.url) as (page, _):
        expect(page.locator("#savings")).to_contain_text("on demand, 0.468 traffic")


def test_previews_price_the_routes_in_force_and_say_when_they_know_none(broker, tap, start):
    tap.fleet(near=10, cheap=10)
    tap.inputs["demand/city"] = 1000
    daemon = start(with_every_part(broker.url), "--dry-run")
    eventually(lambda: parts(daemon, "running") == pytest.approx([8.4, 16, 0.36]))
    assert "no known route" in vsps("status", daemon.url).stdout
    assert tap.last("preview")["plan"]["bill"]["reserved"] == pytest.approx(8.4)

    tap.send("route/city", {"weights": {"cheap": 1.0}, "seq": 1, "reason": "move"}, retain=True)
    eventually(lambda: parts(daemon, "running") == pytest.approx([8.4, 16, 0.72]))
    preview = vsps("plan", daemon.path, "--live").stdout
    assert "Now: 8.400 reserved + 16.00 on demand + 0.720 traffic" in preview
    assert "No present route" not in preview
