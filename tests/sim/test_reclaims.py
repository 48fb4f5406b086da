from vsps.sim.demo.reclaims import Reclaims
from vsps.sim.fleet import SimulatedDatacenter
from vsps.sim.stock import Stock


def test_the_demo_tells_only_what_the_fleet_has_done():
    fleet = {key: SimulatedDatacenter(servers, 10) for key, servers in (("a", 2), ("a/spot", 8), ("b", 2))}
    stock, story = Stock({"a/spot": (100, 9000)}), Reclaims(fleet, ["a/spot"])

    def at(seconds, overloaded=False):
        story.update(stock.apply(fleet, seconds - 1, seconds, seconds), seconds)
        for each in fleet.values():
            each.advance(seconds)
        return story.stages(overloaded).get("a/spot")

    assert at(99) is None
    assert at(100, overloaded=True) == "is lost, and its traffic is short of servers"
    fleet["b"].scale(10, 100)
    assert at(105) == "is lost, and its traffic has moved"
    assert at(110) == at(8999) == "is lost, and on-demand servers have taken over, most of them in b"
    assert [at(9000), at(9010), at(20_000)] == ["has stock again", "is back in use", None]
