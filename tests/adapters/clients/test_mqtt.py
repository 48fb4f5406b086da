import signal

import pytest

from vsps.adapters.clients import mqtt
from vsps.adapters.errors import OutsideError
from vsps.inputs.config.schema import Mqtt


async def test_publishing_to_a_broker_that_hangs_ends_with_an_error(broker, monkeypatch):
    link = mqtt.Link(broker.url, Mqtt(), "test")
    async with link.connected():
        await link.publish([("route/x", {"seq": 1})])
        monkeypatch.setattr(mqtt, "_TIMEOUT_SECONDS", 0.2)
        broker.process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(OutsideError, match="no acknowledgement"):
                await link.publish([("route/x", {"seq": 2})])
        finally:
            broker.process.send_signal(signal.SIGCONT)
