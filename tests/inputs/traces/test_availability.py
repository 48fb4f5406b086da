import pytest

from vsps.inputs.errors import InputError
from vsps.inputs.traces.availability import read_availability

POOLS = ["east/a", "east/b", "west/c"]
STATES = {"east/a": [(0, True), (50_400, False)], "west/c": [(0, False), (600, True)]}


@pytest.fixture
def read(tmp_path):
    def reading(text, chosen=None, pools=POOLS, written_as="utf-8"):
        (tmp_path / "a.csv").write_text(text, encoding=written_as)
        return read_availability(tmp_path / "a.csv", pools, chosen)

    return reading


@pytest.mark.parametrize(
    "text",
    [
        "set,zone,seconds,available\ngpu,a,0,1\ngpu,a,50400,0\ngpu,c,0,0\ngpu,c,600,1\ncpu,x,0,0\n",
        "Spot in March\n\nminutes;pool;Available\n840;east/a;FALSE\n10;West/C;TRUE\n0;east/a;TRUE\n0;west/c;FALSE\n",
        "region\tzone\ttime\tstate\neast\ta\t0:00\tup\neast\ta\t14:00\tdown\nwest\tc\t0:00\tdown\nwest\tc\t0:10\tup\n",
        "seconds,east/a,c\n0,yes,no\n600,,yes\n50400,no,\n",
        "where,seconds,available\na,0,1.0\nc,0,0.0\nc,600,1.0\na,50400,0.0\na,50400,0.0\n",
    ],
)
@pytest.mark.parametrize("written_as", ["utf-8-sig", "utf-16"])
def test_every_form_gives_the_same_states(read, text, written_as):
    assert read(text, written_as=written_as).states == STATES


def test_timestamps_keep_their_zone(read):
    found = read("timestamp,pool,available\n2026-03-02T01:00:00+01:00,a,false\n")
    assert found.states == {"east/a": [(1_772_409_600, False)]}


def test_it_notes_strange_names_and_those_that_several_pools_have(read):
    found = read("seconds,a,z\n0,1,1\n60,0,1\n", pools=["east/a", "west/a"])
    assert found.states == {key: [(0, True), (60, False)] for key in ("east/a", "west/a")}
    assert found.notes == ["ignored names that match no spot pool: 'z'", "'a' stands for east/a, west/a"]


def test_a_set_is_chosen_by_name(read):
    text = "set,zone,seconds,available\ngpu,a,0,1\ncpu,a,0,0\n"
    assert read(text, "cpu").states == {"east/a": [(0, False)]}
    with pytest.raises(InputError, match="holds the sets 'gpu', 'cpu'; choose one with --availability-set"):
        read(text)
    with pytest.raises(InputError, match="has no set 'tpu'"):
        read(text, "tpu")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seconds,pool,available\n0,x,1\n60,y,0\n", r"names none of the config's spot pools .* but 'x', 'y'"),
        ("seconds,pool,interrupted\n0,a,1\n60,a,0\n", "a.csv:1: cannot tell which column .* name it 'available'"),
        ("seconds,pool,available\n0,a,1\n60,a,0.5\n", "a.csv:3: column 'available': '0.5' is neither"),
        ("seconds,pool,available\n0,a,1\n0,east/a,0\n", "a.csv:3: says the opposite of line 2"),
        ("seconds,pool,available\n0,a,1\nsoon,a,0\n", "a.csv:3: the time 'soon'"),
        ("time,a\n23:00,1\n01:00,0\n", "a.csv:3: the time of day goes back"),
        ("seconds,pool,available\n", "has no rows"),
    ],
)
def test_a_doubtful_file_is_refused_with_place_and_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
