"""`--record`: each cycle's inputs as one line, in the form that `vsps decide` reads.

A line holds the reports that are new since the line before, so its size follows the config and not the message rate.
The first line of each file holds them all, so that each file plays by itself.
"""

import asyncio
import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from vsps.control.memory import Memory
from vsps.control.observe.observation import SIGNALS, Observation
from vsps.control.observe.sources import UNDATED
from vsps.inputs.errors import InputError
from vsps.inputs.payloads import Payload, action_payload, buckets_payload, override_payload, topic_of
from vsps.service.ingest.inbox import Inbox
from vsps.service.runtime.logs import Throttle

# A disk that hangs may delay a cycle by this much, once.
_WRITE_SECONDS = 1.0
_OPENING = b'{"ts":'


class Recorder:
    """Keeps FILE and the one before it, FILE.1, each at about half of `most_bytes`."""

    def __init__(self, path: Path, most_bytes: int) -> None:
        self._path, self._older = path, path.with_name(f"{path.name}.1")
        self._most_bytes, self._throttle = most_bytes // 2, Throttle()
        self._written: dict[object, object] = {}
        self._writing: asyncio.Task[None] | None = None
        self.fault: str | None = None
        try:
            for file in (path, self._older):
                if file.exists() and file.stat().st_size:
                    with file.open("rb") as opened:
                        if opened.read(len(_OPENING)) != _OPENING:
                            raise InputError(f"{file}: exists and is not a recording; name another file")
            path.open("ab").close()
            self._size = path.stat().st_size
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None

    def line(self, inbox: Inbox, seen: Observation, memory: Memory) -> bytes | None:
        """None while the last one is still being written; the next line then has what this one would have had."""
        if self._writing and not self._writing.done():
            return None
        if self._size >= self._most_bytes:
            self._written = {}
        messages = (
            [] if self._written else [(topic_of(r.action), action_payload(r.action)) for r in memory.routes.values()]
        )
        messages += self._news(inbox, seen)
        return json.dumps({"ts": seen.now, "messages": messages}, separators=(",", ":")).encode() + b"\n"

    def _news(self, inbox: Inbox, seen: Observation) -> Iterator[tuple[str, Payload]]:
        telemetry = inbox.telemetry

        def is_new(key: object, value: object) -> bool:
            old, self._written[key] = self._written.get(key), value
            return old is not value

        for client, sources in telemetry.demand.by_client.items():
            news = self._written.get(client)
            self._written[client] = dict(sources)
            for source, report in sources.items():
                if not isinstance(news, dict) or news.get(source) is not report:
                    named = {"source": source} if source else {}
                    yield f"demand/{client}", {"rps": report.rps, "ts": _stamp(report.at), **named}
        for client, table in seen.rtt_ms.items():
            if is_new(("rtt", client), table) and (measured := telemetry.rtts.measured(client)):
                yield f"rtt/{client}", {"ms": measured, "smoothed": True}
        for kind, reports in (("counts", telemetry.states), ("condition", telemetry.conditions)):
            for dc, dated in reports.items():
                if is_new((kind, dc), dated):
                    values = asdict(dated[1]) | {"cost_per_hour": seen.costs_per_hour.get(dc), "ts": _stamp(dated[0])}
                    # Beside counts, `healthy: true` would end another sender's alarm. It is the default anyway.
                    implied = ("healthy",) if dated[1].healthy else ()
                    left_out = (*SIGNALS, *(("desired", "ready") if kind == "condition" else implied))
                    yield f"state/{dc}", {k: v for k, v in values.items() if v is not None and k not in left_out}
        of_pools = {key: telemetry.measured[key] for key in seen.pool_states if key in telemetry.measured}
        for dc, signals in {**seen.measured, **of_pools}.items():
            for signal, measurement in signals.items():
                if is_new((signal, dc), measurement):
                    at, value = measurement
                    value = buckets_payload(value) if signal == "latency_buckets" else value
                    # A null latency marks it as a report of measurements, which says nothing of health.
                    yield f"state/{dc}", {"latency_ms": None, signal: value, "ts": _stamp(at)}
        for dc in telemetry.problem.datacenters:
            failing, starting = dc in telemetry.failing_probes, dc in telemetry.starting
            if (failing or starting or ("probe", dc) in self._written) and is_new(("probe", dc), (failing, starting)):
                yield f"probe/{dc}", {"healthy": not failing, "starting": starting}
        for override in inbox.overrides:
            if is_new(("override", override.key), override):
                yield f"override/{override.key}", override_payload(override)

    async def write(self, line: bytes | None) -> None:
        if line:
            self._writing = asyncio.create_task(asyncio.to_thread(self._append, line))
            await asyncio.wait([self._writing], timeout=_WRITE_SECONDS)

    def _append(self, line: bytes) -> None:
        try:
            if self._size >= self._most_bytes:
                if self._path.exists():
                    self._path.replace(self._older)
                self._size = 0
            with self._path.open("ab", buffering=0) as file:
                # Drops half a line that a crash or a full disk left.
                file.truncate(_whole_lines(self._path))
                if file.write(line) < len(line):
                    raise OSError(0, "the disk is full")
                self._size = file.tell()
            self.fault = None
        except OSError as error:
            self._written, self.fault = {}, f"{self._path}: {error.strerror}"
            self._throttle.warn("", "recording_failed", error=self.fault)


def _whole_lines(path: Path) -> int:
    """The length of the file up to its last line break."""
    with path.open("rb") as file:
        end = file.seek(0, 2)
        while end:
            start = file.seek(max(0, end - 4096))
            if (found := file.read(end - start).rfind(b"\n")) >= 0:
                return start + found + 1
            end = start
    return 0


def _stamp(at: float) -> float:
    """A report of unknown age is written as a very old one."""
    return 0.0 if at == UNDATED else max(at, 0.0)
