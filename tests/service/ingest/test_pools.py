import pytest

from tests.support.daemon import pooled_sites, two_sites
from vsps.control.observe.observation import FleetState
from vsps.control.observe.telemetry import Telemetry
from vsps.inputs.config.schema import Config
from vsps.service.ingest.inbox import Inbox, topics_for
from vsps.service.runtime.clock import ManualClock


def test_only_a_config_with_pools_subscribes_to_theirs():
    plain, pooled = (set(topics_for(Config.model_validate(each()).problem())) for each in (two_sites, pooled_sites))
    assert (plain - pooled, pooled - plain) == ({"scale/+"}, {"scale/#"})


@pytest.mark.parametrize(
    ("key", "state", "is_reclaim"),
    [
        ("near/spot", FleetState(100, 60), True),
        ("near/spot", FleetState(60, 60), False),
        ("near/spot", FleetState(100, 99), False),
        ("near/large", FleetState(100, 60), False),
    ],
)
def test_a_reclaim_is_a_loss_of_ordered_spot_beyond_the_least_headroom(key, state, is_reclaim):
    config, reclaims = Config.model_validate(pooled_sites()), []
    inbox = Inbox(Telemetry(config.problem(), config.control), ManualClock(1000))
    inbox.on_reclaim = lambda: reclaims.append(key)
    inbox.take_count(key, FleetState(100, 100), 999)
    inbox.take_count(key, state, 1000)
    assert bool(reclaims) == is_reclaim
