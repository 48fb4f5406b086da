"""A simulated datacenter: servers bill from launch, and take traffic once they have booted."""


class SimulatedDatacenter:
    def __init__(self, servers: int, boot_seconds: float) -> None:
        self.desired = self.ready = servers
        self._boot_seconds = boot_seconds
        # [time when ready, servers], oldest first.
        self._booting: list[tuple[float, int]] = []

    def scale(self, servers: int, now: float) -> None:
        """A shrink cancels the newest launches before it stops ready servers."""
        if servers > self.desired:
            self._booting.append((now + self._boot_seconds, servers - self.desired))
        surplus = self.desired - servers
        while surplus > 0 and self._booting:
            ready_at, count = self._booting.pop()
            if count > surplus:
                self._booting.append((ready_at, count - surplus))
            surplus -= count
        self.desired, self.ready = servers, min(self.ready, servers)

    def advance(self, now: float) -> None:
        while self._booting and self._booting[0][0] <= now + 1e-6:
            self.ready += self._booting.pop(0)[1]
