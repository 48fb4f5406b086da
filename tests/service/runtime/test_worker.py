import math
import os
import time

import pytest

from vsps.service.runtime.worker import Worker, WorkerError


@pytest.mark.parametrize(
    ("cause", "seconds", "function", "argument"),
    [("deadline", 0.2, time.sleep, 600), ("crash", 60, os._exit, 1), ("error", 60, math.sqrt, -1)],
)
async def test_a_failed_call_is_reported_and_the_next_one_works(cause, seconds, function, argument):
    worker = Worker()
    try:
        first = await worker.call(60, os.getpid)
        with pytest.raises(WorkerError) as failure:
            await worker.call(seconds, function, argument)
        assert failure.value.cause == cause
        assert (await worker.call(60, os.getpid) == first) == (cause == "error")
    finally:
        await worker.stop()
