from tests.support.problems import flat_problem
from vsps.control.observe.rtts import Rtts


def test_jitter_leaves_the_table_the_same_object_and_a_real_rise_does_not():
    rtts = Rtts(smooth=True)
    rtts.configure(problem := flat_problem({"a": 1}, {"x": 100}))
    usual, table = problem.rtt_ms["x"]["a"], rtts.table()
    for at, more in enumerate([0.3] * 4 + [-1.0] * 4):
        rtts.report("x", "a", usual + more, at)
    assert rtts.table() is table
    for at in (10, 11, 12):
        rtts.report("x", "a", usual + 1, at)
    assert rtts.table()["x"]["a"] == usual + 1
