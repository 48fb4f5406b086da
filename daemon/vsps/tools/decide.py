"""`vsps decide`: the controller as a filter. Each line of inputs is one cycle, answered with its actions."""

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict

from vsps.control.actions import Route
from vsps.control.controller import Controller
from vsps.control.memory import Memory
from vsps.control.observe.observation import Delivery
from vsps.control.observe.telemetry import Telemetry
from vsps.control.step import Decision
from vsps.inputs import payloads
from vsps.inputs.config.schema import Config
from vsps.inputs.errors import InputError, quoted
from vsps.inputs.payloads import Payload
from vsps.service.ingest.inbox import Inbox
from vsps.service.runtime.clock import ManualClock
from vsps.service.status.sizing import count_figures, figures_of
from vsps.sim.offline import OfflineControl


class Decider:
    def __init__(self, config: Config) -> None:
        problem, self._clock = config.problem(), ManualClock(-math.inf)
        self._inbox = Inbox(Telemetry(problem, config.control), self._clock)
        self.controller = Controller(problem, config.policy())
        self._control = OfflineControl(self.controller, config.schedule)
        self.decision: Decision | None = None

    def cycle(self, ts: float, messages: list[tuple[str, object]]) -> Payload:
        inbox, controller = self._inbox, self.controller
        # A recording that spans a restart can step back a little. The controller's time never does.
        self._clock.now = now = max(ts, self._clock.now)
        faults = ((topic, inbox.take(topic, json.dumps(body).encode(), retained=False)) for topic, body in messages)
        rejected = [{"topic": topic, "cause": fault.cause, "detail": str(fault)} for topic, fault in faults if fault]
        if controller.memory.now is None and (found := [e for e in inbox.echoes.values() if isinstance(e, Route)]):
            controller.resume(Memory.resumed(now, 0, found, {}, None, controller.settings.stale_seconds))
        self.decision = decision = self._control.cycle(inbox.observe(Delivery()))
        return {
            "ts": ts,
            "messages": [[payloads.topic_of(a), payloads.action_payload(a) | {"ts": ts}] for a in decision.actions],
            "holds": [asdict(hold) for hold in decision.holds],
            **({"rejected": rejected} if rejected else {}),
        }


def answers(config: Config, lines: Iterable[str], name: str, with_sizing: bool = False) -> Iterator[Payload]:
    """A bad message is rejected as the daemon would reject it. A bad line is an error."""
    decider = Decider(config)
    for number, line in enumerate(lines, start=1):
        if line.strip():
            try:
                ts, messages = _parsed(line)
            except (payloads.Rejected, ValueError) as error:
                raise InputError(f"{name}, line {number}: {error}") from None
            answer = decider.cycle(ts, messages)
            if with_sizing and (decision := decider.decision):
                answer["sizing"] = {
                    dc: figures for dc in decision.situation.limits if (figures := figures_of(decision, dc))
                }
                if sizes := decision.situation.fleet.sizes:
                    keys = (key for keys in sizes.values() for key in keys if key in decision.sizing)
                    answer["pool_sizing"] = {key: count_figures(decision, key) for key in keys}
            yield answer


def _parsed(line: str) -> tuple[float, list[tuple[str, object]]]:
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        raise ValueError(f"is not one JSON value: {quoted(line.strip())}") from None
    ts = payloads.unix_time(value) if isinstance(value, dict) else None
    if ts is None:
        raise ValueError('must be an object with the cycle\'s time in "ts"')
    messages = [] if value.get("messages") is None else value["messages"]
    if not isinstance(messages, list):
        raise ValueError('"messages" must be a list of [topic, payload] pairs')
    for message in messages:
        if not (isinstance(message, list) and len(message) == 2 and isinstance(message[0], str)):
            raise ValueError(f"{quoted(message)} is not a [topic, payload] pair")
    return int(ts) if ts.is_integer() else ts, [(topic, body) for topic, body in messages]
