"""Several server types in a datacenter: the mix, the order of a swap, and what is a pool's own."""

import random

import pytest

from tests.support.pooled import PoolDrill, spot

LARGE = {"name": "large", "cost_per_hour": 5, "size": 2.5}


def without(*keys):
    return lambda topic, payload: {key: value for key, value in payload.items() if key not in keys}


def silencing(key):
    return lambda topic, payload: None if topic == f"state/{key}" else payload


def test_the_cheapest_mix_within_the_quota_replaces_what_runs_and_then_rests():
    drill = PoolDrill({"east": [LARGE | {"max_servers": 10}, {"name": "dear", "cost_per_hour": 4}]}).run(30)
    assert drill.counts == {"east": 19, "east/large": 10}
    assert drill.scales[0] == ("east/large", 10, "swap")
    assert ("east", "awaiting_pool") in drill.holds
    assert not drill.short_seconds
    assert not drill.run(60).scales


def test_old_servers_stay_for_as_long_as_their_replacements_boot():
    drill = PoolDrill({"east": [LARGE | {"boot_seconds": 1200}]}).run(20)
    assert drill.counts == {"east": 44, "east/large": 18}
    assert ("east/large", "boot_timeout") not in drill.holds
    assert drill.run(20).counts == {"east/large": 18}


def test_a_pool_whose_servers_never_come_is_given_up_but_for_one():
    drill = PoolDrill({"east": [LARGE]})
    drill.pools["east/large"].boot_seconds = 1e9
    assert drill.run(60).counts == {"east": 44, "east/large": 1}
    assert not drill.run(120).scales


def test_boot_times_are_learned_for_each_pool():
    drill = PoolDrill({"east": [LARGE]}, boot_timeout_seconds=900)
    drill.pools["east/large"].boot_seconds = 420
    drill.run(120, lambda minute: setattr(drill, "demand", 4000 + 1000 * (minute // 30)))
    estimates = drill.decider.decision.situation.estimates
    assert estimates.settings_in("east/large").boot_seconds == pytest.approx(420, abs=30)
    assert estimates.settings_in("east").boot_seconds == 120


def test_a_type_that_is_not_worth_its_price_is_dropped_before_anything_rests_on_it():
    drill = PoolDrill({"east": [LARGE], "west": [LARGE]})
    drill.pools["east/large"].size = drill.pools["west/large"].size = 1.2
    drill.run(45)
    assert not drill.short_seconds
    assert drill.counts == {"east": 44}
    sizes = drill.decider.decision.situation.fleet.sizes
    assert sizes["east"]["east/large"] == sizes["west"]["west/large"] == pytest.approx(1.2)
    assert not drill.run(120).scales


@pytest.mark.parametrize(("size", "counts"), [(1.4, {"east": 44}), (2.5, {"east/large": 18})])
def test_a_type_that_runs_alone_is_measured_against_a_few_own_servers(size, counts):
    drill = PoolDrill({"east": [LARGE]})
    drill.start("east", 0)
    drill.start("east/large", 18)
    drill.pools["east/large"].size = size
    assert drill.run(60).counts == counts
    assert drill.scales[0] == ("east", 14, "trial")


def test_a_pool_that_the_balancer_does_not_use_replaces_nothing():
    drill = PoolDrill({"east": [LARGE]})
    drill.pools["east/large"].size = 0
    assert drill.run(45).counts == {"east": 44}
    assert not drill.short_seconds


@pytest.mark.parametrize(("signals", "size"), [({}, 2.5), ({"error_rps": 0}, 4)])
def test_a_size_rises_only_where_bad_requests_would_show_a_mistake(signals, size):
    drill = PoolDrill({"east": [LARGE | {"max_servers": 6}]})
    drill.pools["east/large"].size = 4
    drill.edit = lambda topic, payload: payload | signals if topic == "state/east" else payload
    assert drill.run(30).decider.decision.situation.fleet.sizes["east"]["east/large"] == size


def test_servers_that_start_cold_are_not_taken_for_small_ones():
    drill = PoolDrill({"east": [LARGE]})
    drill.pools["east/large"].cold_seconds = 240
    assert drill.run(45).counts == {"east/large": 18}
    assert [key for key, _, reason in drill.scales if reason == "swap"] == ["east/large"]
    assert not drill.short_seconds


def test_a_pool_that_is_better_than_stated_does_not_make_the_others_look_worse():
    drill = PoolDrill({"east": [LARGE, {"name": "small", "cost_per_hour": 1, "max_servers": 25}]})
    drill.pools["east/small"].size = 1.4
    assert not drill.run(60).run(120).scales
    assert drill.counts == {"east/large": 8, "east/small": 24}


def test_without_its_load_a_pool_is_taken_at_its_word():
    drill = PoolDrill({"east": [LARGE]})
    drill.edit = without("load_rps")
    assert drill.run(15).counts == {"east/large": 18}


def test_a_pinned_pool_goes_only_once_others_have_taken_over():
    drill = PoolDrill({"east": [LARGE]}).run(30)
    drill.override("pin/east/large", servers=2)
    assert drill.run(20).counts == {"east": 39, "east/large": 2}
    assert not drill.short_seconds


def test_a_pin_on_the_datacenter_holds_only_its_own_servers():
    drill = PoolDrill({"east": [LARGE]})
    drill.override("pin/east", servers=4)
    assert drill.run(30).counts == {"east": 4, "east/large": 16}


def test_a_silent_pool_gets_no_command_and_nothing_goes_on_its_account():
    drill = PoolDrill({"east": [LARGE | {"max_servers": 10}]}).run(30)
    drill.edit, drill.demand = silencing("east/large"), 3000
    drill.run(2).run(60)
    assert not drill.scales
    assert ("east/large", "state_unknown") in drill.holds
    drill.demand = 6000
    assert drill.run(10).counts == {"east": 41, "east/large": 10}


def test_an_unhealthy_pool_is_replaced_and_its_datacenter_goes_on():
    drill = PoolDrill({"east": [LARGE | {"max_servers": 4}]}).run(30)
    drill.edit = lambda topic, payload: payload | {"healthy": False} if topic == "state/east/large" else payload
    assert drill.run(5).counts == {"east": 44, "east/large": 4}
    assert {hold for hold in drill.holds if hold[1] == "unhealthy"} == {("east/large", "unhealthy")}


def test_in_a_panic_a_pool_that_has_stock_still_grows():
    drill = PoolDrill({"east": [LARGE, spot("a")]})
    drill.pools["east/a"].stock = 0
    drill.run(30).edit = lambda topic, payload: payload | {"healthy": False} if topic == "state/east" else payload
    drill.demand = 6000
    assert drill.run(10).units("east") >= 66


def test_a_rival_writer_contests_only_its_own_pool():
    drill = PoolDrill({"east": [LARGE | {"max_servers": 10}]}).run(30)
    drill.run(15, lambda minute: minute % 1 or setattr(drill.pools["east/large"], "desired", 6))
    assert {key for key, reason in drill.holds if reason == "contested"} == {"east/large"}
    assert drill.counts == {"east": 29, "east/large": 6}


def test_a_datacenter_without_servers_of_its_own_needs_no_report_of_them():
    drill = PoolDrill({"east": [LARGE]}, own={"max_servers": 0})
    drill.start("east", 0)
    drill.edit = silencing("east")
    assert drill.run(10).counts == {"east/large": 18}


def test_reserved_servers_are_used_before_a_cheaper_pool():
    drill = PoolDrill({"east": [LARGE]}, own={"reserved": {"servers": 14, "cost_per_hour": 2}})
    assert drill.run(30).counts == {"east": 14, "east/large": 12}


def test_a_drain_empties_every_pool():
    drill = PoolDrill({"east": [LARGE], "west": []}).run(30)
    drill.override("drain/east")
    assert drill.run(30).counts == {"west": 44}


def test_no_swap_starts_while_nothing_may_shrink():
    drill = PoolDrill({"east": [LARGE]})
    drill.override("pause-shrink")
    assert not drill.run(20).scales


def test_redundancy_counts_pools():
    drill = PoolDrill({"east": [LARGE], "west": [LARGE]}, redundancy=1).run(45)
    assert min(drill.units("east"), drill.units("west")) >= 44
    assert drill.bill <= 2 * 18 * 5


@pytest.mark.parametrize("seed", range(6))
def test_no_shrink_takes_needed_servers_and_the_fleet_settles(seed):
    """The drill checks each shrink against the true sizes."""
    dice = random.Random(seed)

    def pool(name):
        size = dice.choice([0.5, 1, 1.6, 4])
        more = {"size": size, "max_servers": dice.choice([None, 3, 12]), "boot_seconds": dice.choice([30, 120, 400])}
        return spot(name, **more) | {"spot": dice.random() < 0.6, "cost_per_hour": size * dice.uniform(0.8, 3.3)}

    drill = PoolDrill({dc: [pool(name) for name in "abc"[: dice.randint(1, 3)]] for dc in ("east", "west")})

    def mishap(minute):
        key, roll = dice.choice(list(drill.pools)), dice.random()
        if roll < 0.04 and "/" in key:
            drill.pools[key].stock = dice.choice([0, 0, 2, 1e9, 1e9])
        elif roll < 0.06:
            drill.demand = dice.uniform(2000, 6000)
        elif roll < 0.07 and "/" in key:
            drill.override(f"pin/{key}", servers=dice.randint(0, 5), until=drill.now + 600)
        elif roll < 0.075:
            drill.restart()
            drill.run(0.25)

    drill.run(90, mishap).run(90).run(30)
    assert not drill.short_seconds
    assert len(drill.scales) <= 3
    assert drill.bill <= 3 * (1.1 * drill.demand / 100 + 2)
