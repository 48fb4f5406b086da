import asyncio
import logging

import pytest

from vsps.service.runtime.schedule import ScheduledJob


@pytest.mark.parametrize("turns", range(1, 9))
async def test_a_job_that_is_stopped_just_as_it_is_due_logs_no_error(turns, caplog):
    runs = []

    async def work():
        runs.append(None)

    # So short an interval makes it due in nearly every turn of the loop.
    task = asyncio.create_task(ScheduledJob("fast", work, 1e-5).run())
    while len(runs) < 3:
        await asyncio.sleep(0)
    for _ in range(turns):
        await asyncio.sleep(0)
    task.cancel()
    for _ in range(10):
        await asyncio.sleep(0)
    assert task.cancelled()
    assert [record.getMessage() for record in caplog.records if record.levelno >= logging.ERROR] == []
