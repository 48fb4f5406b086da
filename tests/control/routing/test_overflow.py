import pytest

from tests.support.problems import flat_problem
from vsps.control.routing.overflow import with_overflow
from vsps.model.plan import plan_for


@pytest.mark.parametrize(("present_rps", "small_rps"), [(11_800, 2000), (12_600, 1000)])
def test_the_margin_alone_does_not_keep_overload_in_a_large_datacenter(present_rps, small_rps):
    """The small one bears 2,000 req/s. Where that is too little to spare the large one, it is spared itself."""
    ready = {"large": 100, "small": 10}
    fleet = flat_problem(dict.fromkeys(ready, 1), {"x": 1.08 * present_rps}).with_fleet(ready)
    plan = plan_for(fleet, {"x": {"large": 10_000, "small": 1000}})
    flows = with_overflow(fleet, plan, {"x": {"large": 1.0}}, ready, {"x": present_rps}, prompt=True)["x"]
    assert (flows["small"], sum(flows.values())) == pytest.approx((small_rps, 1.08 * present_rps))


@pytest.mark.parametrize(("prompt", "small_rps"), [(True, 1500), (False, 1000)])
def test_overload_is_not_moved_by_routes_that_are_slow_to_take_effect(prompt, small_rps):
    ready = {"large": 100, "small": 10}
    fleet = flat_problem(dict.fromkeys(ready, 1), {"x": 11_500}).with_fleet(ready)
    plan = plan_for(fleet, {"x": {"large": 10_000, "small": 1000}})
    flows = with_overflow(fleet, plan, {"x": {"large": 1.0}}, ready, fleet.demand_rps, prompt)["x"]
    assert flows["small"] == pytest.approx(small_rps)
