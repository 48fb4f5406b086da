import json

from tests.support.world import pair
from vsps.control.actions import Reason, Route
from vsps.inputs.payloads import action_payload
from vsps.service.actuate.publisher import unechoed
from vsps.service.ingest.inbox import Inbox
from vsps.service.runtime.clock import ManualClock


def test_an_earlier_echo_of_the_same_weights_does_not_prove_that_the_broker_holds_them():
    """The step between the two went out, and its echo was lost."""
    inbox = Inbox(pair().telemetry, ManualClock())
    first, back = Route("x", {"a": 1.0}, Reason.MOVE, 1), Route("x", {"a": 1.0}, Reason.WITHDRAWN, 3)
    inbox.take("route/x", json.dumps(action_payload(first)).encode(), False)
    assert unechoed([first, back], inbox) == [back]
