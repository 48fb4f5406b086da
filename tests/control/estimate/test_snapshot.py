import json
import math
from copy import deepcopy

import numpy as np
import pytest

from tests.support.measured import Watcher, queueing
from vsps.control.estimate import snapshot
from vsps.control.estimate.demand.headroom import Headroom
from vsps.control.observe.observation import FleetState
from vsps.service.actuate.lessons import Lessons, everything


@pytest.fixture(scope="module")
def taught():
    watcher = Watcher(queueing())
    watcher.watch(400)
    estimator = watcher.controller.estimator
    estimator.boot_times.samples["near"] = [420.0] * 3
    estimator.route_lag.restore(5.0 * (np.arange(len(estimator.route_lag.errors)) != 12))
    watcher.last = watcher.watch(12, delay_ms=60)
    watcher.state = json.loads(json.dumps(everything(watcher.controller), allow_nan=False))
    return watcher


def restarted(taught, state=None, **changes):
    watcher = Watcher(queueing(**changes), taught.now)
    controller = watcher.controller
    watcher.dropped = snapshot.restore(controller.estimator, controller.policy, state or taught.state, taught.now)
    return watcher


def first_estimates(watcher):
    return watcher.cycle(near=FleetState(20, 20)).estimates


def test_all_is_in_force_in_the_first_cycle_with_no_measurement(taught):
    watcher, before = restarted(taught), taught.last.estimates
    assert (watcher.dropped, everything(watcher.controller)) == ({}, taught.state)
    after = first_estimates(watcher)
    for name, found in before.findings.capacity.items():
        # The file has the delay in SLAs, which rounds its last digit.
        assert after.findings.capacity[name] == found._replace(delay_ms=pytest.approx(found.delay_ms, rel=1e-12))
    assert after.findings.capacity["near"].model.capacity_rps(200, 85) < 200 * 75
    assert after.findings.delays_ms["near"] == pytest.approx(60, rel=0.25)
    assert (after.settings, after.settings_in("near").boot_seconds) == (before.settings, 420)
    assert after.route_lag_seconds == before.route_lag_seconds > 60


def test_another_sla_forgets_the_capacity_and_keeps_the_times(taught):
    estimates = first_estimates(restarted(taught, sla={"response_ms": 120}))
    assert (estimates.findings.capacity, estimates.boot_seconds) == ({}, {"near": 420})


def test_another_stated_model_starts_afresh(taught):
    config = queueing()
    config["datacenters"][0]["capacity"]["service_rate"] = 70
    watcher = Watcher(config, taught.now)
    assert snapshot.restore(watcher.controller.estimator, watcher.controller.policy, taught.state, taught.now) == {}
    capacity = first_estimates(watcher).findings.capacity
    assert (capacity["near"].since, capacity["near"].delay_ms) == (None, 0)
    assert capacity["cheap"].since is not None


def test_with_learning_off_the_config_alone_counts(taught):
    watcher = restarted(taught, control={"learn": False})
    estimates = first_estimates(watcher)
    assert (estimates.findings.capacity, estimates.settings) == ({}, watcher.controller.settings)
    assert everything(watcher.controller)["learned_server_types"] == []


def places(value, path=()):
    yield path
    items = value.items() if isinstance(value, dict) else enumerate(value[:5]) if isinstance(value, list) else ()
    for key, item in items:
        yield from places(item, (*path, key))


def spoiled(state, path, bad):
    node = state = deepcopy(state)
    for key in path[:-1]:
        node = node[key]
    node[path[-1]] = bad
    return state


@pytest.mark.parametrize("bad", [None, "text", math.nan, math.inf, -1, 0, 1e300, [], {"a": 1}])
def test_a_bad_value_anywhere_spares_the_other_parts_and_control_goes_on(taught, bad):
    for path in filter(None, places(taught.state)):
        watcher = restarted(taught, spoiled(taught.state, path, bad))
        situation = watcher.watch(2)
        json.dumps(everything(watcher.controller), allow_nan=False)
        assert math.isfinite(situation.forecast.planned_rps["city"]), path
        assert situation.believed.capacity_rps("near", 20, 10) < 3000, path
        assert path[0] == "learned_boot_seconds" or situation.estimates.boot_seconds == {"near": 420}, path


@pytest.mark.parametrize(
    ("path", "bad", "part"),
    [
        (("learned_datacenters", "near", "speed"), 50, "datacenter near"),
        (("learned_server_types", 0, "noise"), math.nan, "server type 0"),
        (("learned_server_types", 0, "profile"), [[1e8, 5]], "server type 0"),
        (("learned_boot_seconds", "near", 0), -1, "boot times of near"),
        (("learned_route_lag", "errors"), [0], "route lag"),
        (("learned_headroom", "errors"), "AAAA", "headroom"),
    ],
)
def test_what_is_dropped_is_named(taught, path, bad, part):
    assert list(restarted(taught, spoiled(taught.state, path, bad)).dropped) == [part]


def test_headroom_follows_its_clients_and_stays_small():
    def with_clients(numbers):
        return Watcher(queueing(clients=[{"name": f"c{n}"} for n in numbers])).controller

    old, new = with_clients(range(2000)), with_clients([1999, 5000, 3])
    kept = old.estimator.forecaster.headroom
    kept.errors[:] = np.random.default_rng(1).lognormal(8, 3, kept.errors.shape)
    kept.predictor[3], kept.factor[1999] = 4, 1.37
    state = snapshot.of_headroom(old.estimator)
    assert len(json.dumps(state)) < 2000 * 1100
    assert snapshot.restore(new.estimator, new.policy, state, 0) == {}
    restored = new.estimator.forecaster.headroom
    for table in Headroom.TABLES:
        assert getattr(restored, table)[[0, 2]] == pytest.approx(getattr(kept, table)[[1999, 3]], rel=0.004)
    assert not restored.errors[1].any()


def test_it_is_kept_every_few_minutes_and_on_a_notable_change(taught):
    watcher, lessons = restarted(taught), Lessons()
    watcher.watch(30)
    first = lessons.to_keep(watcher.controller, 0)
    watcher.watch(2)
    assert lessons.to_keep(watcher.controller, 30) is first
    second = lessons.to_keep(watcher.controller, 300)
    assert second != first
    watcher.watch(8, delay_ms=60)
    assert lessons.to_keep(watcher.controller, 315)["learned_datacenters"]["near"]["delay_slas"] > 0
