from vsps.control.controller import Controller
from vsps.control.observe.observation import FleetState, Observation
from vsps.control.settings import Policy
from vsps.model.capacity import Profile
from vsps.model.problem import Datacenter, Pool, Problem


def test_a_first_report_is_believed_up_to_what_the_pools_could_be_carrying_too():
    dc = Datacenter(1, Profile(((100, 10),)), pools={"large": Pool(2, size=3)})
    problem = Problem(100, {"a": dc}, {"x": 0}, {"x": {"a": 5}})
    own, pools = {"a": FleetState(0, 0)}, {"a/large": FleetState(100, 100)}
    seen = Observation(1e9, {"x": 27_000}, problem.rtt_ms, own, pool_states=pools)
    assert Controller(problem, Policy()).assess(seen).observation.demand_rps == {"x": 27_000}
