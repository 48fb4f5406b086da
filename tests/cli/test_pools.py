"""Commands on a config with pools, with no daemon."""

import json

import pytest

from tests.support.daemon import pooled_sites
from tests.support.pooled_sites import Pooled, site, spot
from vsps.cli.commands.operate import drain, pin
from vsps.inputs.config.doubts import acting_doubts, remarks
from vsps.inputs.config.schema import Config
from vsps.inputs.errors import InputError
from vsps.tools.decide import answers

COMMAND = {"type": "command", "get": ["get", "{datacenter}"], "set": ["set", "{datacenter}", "{servers}"]}
WEB = {"type": "kubernetes", "name": "web"}


@pytest.mark.parametrize(
    ("command", "words", "cause"),
    [
        (drain, ["near/spot"], "is a pool, .* pin it at 0"),
        (pin, ["near/spto", 1], "has no pool 'near/spto'.*near/spot"),
        (pin, ["near/spot", 4], "near/spot may run 0 to 3 servers"),
    ],
)
def test_an_order_that_a_pool_cannot_take_is_refused(command, words, cause, tmp_path):
    config = pooled_sites()
    config["datacenters"][0]["pools"][0]["max_servers"] = 3
    (tmp_path / "c.json").write_text(json.dumps(config))
    with pytest.raises(InputError, match=cause):
        command(tmp_path / "c.json", *words)


@pytest.mark.parametrize(
    ("own", "pool", "has_broker", "doubt"),
    [
        ({}, {}, True, None),
        ({"max_servers": 0}, {}, True, "only spot servers are in reach of x"),
        ({"scaler": WEB}, {}, True, "only MQTT reports and sets the count of a/spot"),
        ({"scaler": WEB}, {"scaler": {"type": "mqtt"}}, True, None),
        ({"scaler": COMMAND}, {"scaler": COMMAND}, True, "a and a/spot have the same scaler"),
        ({"scaler": COMMAND}, {"scaler": COMMAND | {"set": ["set", "{pool}"]}}, True, None),
        ({"scaler": WEB}, {}, False, "nothing reports or sets the count of a/spot"),
        ({"scaler": COMMAND}, {"scaler": WEB}, False, "nothing reports the load of a/spot"),
    ],
)
def test_check_doubts_what_pools_lack(own, pool, has_broker, doubt):
    config = {"sla": {"response_ms": 100}, "clients": [{"name": "x", "rtt_ms": {"a": 10}}]}
    config["datacenters"] = [site("a", pools=[spot(**pool)], **own)]
    config["mqtt"] = has_broker and {"url": "mqtt://127.0.0.1:1"}
    config["prometheus"] = {"url": "http://127.0.0.1:1", "demand": {"query": "rps"}}
    loaded = Config.model_validate(config)
    assert [doubt in text for text in (*remarks(loaded), *acting_doubts(loaded))] == [True] * bool(doubt)


def test_decide_gives_the_sizing_of_the_total_and_of_each_pool():
    pools = [{"name": "large", "cost_per_hour": 1, "size": 2}]
    fleet = Pooled([site("a", pools=pools)], [{"name": "x", "demand": 950, "rtt_ms": {"a": 10}}], {})
    line = json.dumps({"ts": fleet.now, "messages": fleet.messages()})
    (answer,) = answers(Config.model_validate(fleet.config | {"control": {"headroom": 0}}), [line], "", True)
    decided = {key: figures["decided"] for key, figures in answer["pool_sizing"].items()}
    assert (answer["sizing"]["a"]["wanted"], decided) == (10, {"a": 0, "a/large": 5})
