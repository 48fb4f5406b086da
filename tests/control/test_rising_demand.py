"""What a rise in demand orders and moves, and what it must not."""

from tests.support.drill import Drill


def beside_a_neighbour(city_rps, **ready):
    """The dearer west has a client of its own, and spare servers for now."""
    drill = Drill(demand={"city": city_rps, "town": 2000})
    drill.rtt["town"]["east"] = 500
    drill.ready |= ready
    return drill.run(1)


def test_a_steep_rise_that_goes_on_is_caught_up_with():
    drill = Drill({"east": 1}).run(20)
    assert drill.run(20, lambda minute: drill.demand.update(city=5000 * 1.2 ** min(minute, 12))).late_minutes <= 5


def test_a_step_that_ready_servers_carry_is_not_expected_to_go_on_and_moves_nothing():
    drill = beside_a_neighbour(3000, east=55, west=60)
    drill.demand["city"] = 4200
    assert drill.run(0.5).actions == []


def test_traffic_that_spills_onto_a_neighbour_gets_its_servers_at_home_only():
    drill = beside_a_neighbour(5000, west=40)
    drill.demand["city"] = 6500
    assert "west" in drill.run(0.25).weights["city"]
    assert all(payload["servers"] <= 40 for topic, payload in drill.run(8).actions if topic == "scale/west")
    assert drill.weights["city"] == {"east": 1}
