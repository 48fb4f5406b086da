"""All that a replica touches beyond its own memory. A simulation overrides these to run it against fakes."""

from vsps.adapters.clients.mqtt import Link
from vsps.adapters.clients.no_broker import NoBroker
from vsps.adapters.contracts import Broker, Lock
from vsps.adapters.store import Store
from vsps.inputs.config.schema import Config
from vsps.service.ingest.inbox import Inbox, topics_for
from vsps.service.runtime.clock import Clock
from vsps.service.runtime.schedule import Job, ScheduledJob, Work
from vsps.service.runtime.solving import Solver, Workers
from vsps.service.status.metrics import Metrics
from vsps.service.systems import Systems, lock_for


class Outside:
    def __init__(self, broker_url: str | None) -> None:
        self.broker_url, self.clock = broker_url, Clock()

    def broker(self, config: Config, inbox: Inbox) -> Broker:
        if self.broker_url is None:
            return NoBroker()
        topics = topics_for(inbox.telemetry.problem)
        return Link(
            self.broker_url, config.mqtt, config.service, topics, inbox.take, inbox.new_connection, inbox.kept_topics
        )

    def systems(self, config: Config) -> Systems:
        return Systems.of(config)

    def lock(self, config: Config) -> Lock | None:
        return lock_for(config)

    def store(self, config: Config) -> Store:
        return Store(config.state_file)

    def solver(self, metrics: Metrics) -> Solver:
        return Workers(metrics)

    def job(self, name: str, work: Work, seconds: float) -> Job:
        return ScheduledJob(name, work, seconds)
