"""Structured logs on standard error: readable on a terminal, JSON anywhere else."""

import logging
import sys
import time

import structlog


def configure(level: int = logging.INFO) -> None:
    shared: list[structlog.typing.Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
        structlog.processors.format_exc_info,
    ]
    renderer: structlog.typing.Processor = structlog.processors.JSONRenderer()
    if sys.stderr.isatty():
        renderer = structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)
    structlog.configure(
        [*shared, renderer], structlog.make_filtering_bound_logger(level), logger_factory=lambda *_: _Stderr()
    )
    # Libraries log through the standard module; their lines get the same form.
    handler = logging.StreamHandler()
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(processor=renderer, foreign_pre_chain=shared))
    logging.basicConfig(level=max(level, logging.WARNING), handlers=[handler], force=True)
    logging.captureWarnings(True)


class _Stderr:
    def msg(self, line: str) -> None:
        try:
            print(line, file=sys.stderr, flush=True)
        except OSError:
            # Logs on a full disk must not stop control.
            return

    debug = info = warning = error = critical = exception = msg


class Throttle:
    """Lets one event through for each key and period, and counts the others."""

    def __init__(self, seconds: float = 30.0) -> None:
        self._seconds = seconds
        self._last: dict[str, tuple[float, int]] = {}

    def warn(self, key: str, event: str, **fields: object) -> None:
        now = time.monotonic()
        at, skipped = self._last.get(key, (now - self._seconds, 0))
        if now - at < self._seconds:
            self._last[key] = at, skipped + 1
        else:
            self._last[key] = now, 0
            structlog.get_logger().warning(event, **fields, similar_suppressed=skipped)
