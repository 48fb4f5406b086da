"""Keeps the replicas running, as a supervisor would."""

import asyncio
import shutil
from itertools import count
from pathlib import Path

from simulation.process import Orders, Process
from simulation.told import Body
from simulation.world import World


class Host:
    def __init__(self, world: World, name: str, state_dir: Path) -> None:
        self._world, self._name, self._state_dir, self._lives = world, name, state_dir, count(1)
        self._down_seconds, self._wipe = 0.0, False
        self._orders = Orders()
        self.process = self._start()
        self._supervisor = asyncio.create_task(self._supervise())

    def restart(self, crash: bool, down_seconds: float, wipe: bool) -> None:
        self._down_seconds, self._wipe = down_seconds, wipe
        if crash:
            self.process.crash()
        else:
            self.process.stop()

    def give(self, key: str, body: Body) -> None:
        """As an operator on this machine would, whether or not the daemon runs."""
        self._world.stage.counts["orders without the broker"] += 1
        self._orders.waiting.append((key, body))
        self.process.collect_orders()

    async def shut_down(self) -> None:
        self._supervisor.cancel()
        self.process.stop()
        await self.process.ended

    def _start(self) -> Process:
        return Process(self._world, f"{self._name}{next(self._lives)}", self._state_dir, self._orders)

    async def _supervise(self) -> None:
        while True:
            await asyncio.wait([self.process.ended])
            await asyncio.sleep(self._down_seconds)
            if self._wipe:
                shutil.rmtree(self._state_dir, ignore_errors=True)
                self._orders.saved.clear()
            self.process = self._start()
