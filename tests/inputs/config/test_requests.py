import json

import pytest

from tests.support.daemon import two_sites
from vsps.inputs.config.doubts import remarks
from vsps.inputs.config.load import load_config
from vsps.inputs.errors import InputError


@pytest.fixture
def load(tmp_path):
    def loaded(beside=None, **keys):
        requests = {"histogram": "http_request_duration_seconds", "failed": 'code=~"5..|429"'} | keys
        section = {"url": "http://127.0.0.1:9090", "requests": requests, **(beside or {})}
        (tmp_path / "c.json").write_text(json.dumps(two_sites(prometheus=section, control={}, schedule={})))
        return load_config(tmp_path / "c.json")

    return loaded


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("histogram", "latency_seconds_bucket", "without its ending: 'latency_seconds'"),
        ("histogram", 'latency{job="web"}', "matchers go under `selector`"),
        ("histogram", "", "just a metric's name"),
        ("datacenter_label", "a) or (b", "not the name of a label"),
        ("datacenter_label", "le", "belongs to the histogram"),
        ("failed", "code=~5..", "must be label matchers"),
        ("failed", "code=~“5..”", "must be label matchers"),
        ("failed", "", "must be label matchers"),
        ("failed", "{}", "must be label matchers"),
        ("failed", 'code="500" or code="503"', "must be label matchers"),
        ("failed", 'code="500", code="503"', "cannot have two values"),
        ("failed", r'code=~"5\d\d"', "double the backslash"),
        ("failed", 500, "must be label matchers"),
        ("selector", 'job="web"} or up{job="x"', "must be label matchers"),
        ("selector", 'le="1"', "belongs to the histogram"),
        ("unit", "us", "'seconds' or 'ms'"),
        ("window_seconds", "1m", "no unit"),
    ],
)
def test_a_bad_value_is_named(load, key, value, cause):
    with pytest.raises(InputError) as raised:
        load(**{key: value})
    assert f"prometheus.requests.{key}" in str(raised.value)
    assert cause in str(raised.value)


@pytest.mark.parametrize(
    "keys",
    [
        {"failed": r'{ code =~ "5\\d\\d" , path!~`/a\.b,}` }'},
        {"failed": "error_type!=''\n"},
        {"histogram": "http.server.duration", "unit": "ms", "datacenter_label": "cloud.region", "failed": '"a.b"="c"'},
        {"window_seconds": 45},
    ],
)
def test_these_are_sound(load, keys):
    assert list(remarks(load(**keys))) == []


@pytest.mark.parametrize(
    ("keys", "remark"),
    [
        ({"failed": None}, "counts as a success, and it gives no errors"),
        ({"failed": 'code="5.."'}, 'write code=~"5.."'),
        ({"selector": 'path!="/a|/b"'}, 'write path!~"/a|/b"'),
        ({"histogram": "envoy_cluster_upstream_rq_time"}, "taken to be seconds"),
        ({"window_seconds": 120}, "raise control.stale_seconds to 240"),
        ({"beside": {"load": {"query": "arrivals"}}}, "`load` takes the place of"),
    ],
)
def test_what_may_not_be_meant_gets_a_remark(load, keys, remark):
    (found,) = remarks(load(**keys))
    assert remark in found
