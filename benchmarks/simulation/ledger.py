"""The routes that the daemon has written to one outlet: the broker, or a router."""

from simulation.capacity import Routes, Shares
from simulation.stage import Stage


class Ledger:
    def __init__(self, stage: Stage, name: str, drain_seconds: float) -> None:
        self._stage, self.name, self._drain_seconds = stage, name, drain_seconds
        # The newest that were sent, and the newest that took effect.
        self.sent: dict[str, Shares] = {}
        self.held: dict[str, Shares] = {}
        self._writer = ""
        # By client, the `seq` of the newest decision that was sent.
        self.decided: dict[str, int] = {}
        self._draining: list[tuple[float, str, Shares]] = []

    def send(self, writer: str, batch: Routes) -> None:
        if writer != self._writer:
            # A process does not answer for what an earlier one sent in vain.
            self._writer, self.sent = writer, dict(self.held)
        self.sent |= batch

    def apply(self, client: str, shares: Shares) -> None:
        now = self._stage.now
        self._draining = [old for old in self._draining if old[0] > now]
        self._draining.append((now + self._drain_seconds, client, self.held.get(client, {})))
        self.held[client] = shares

    def followed(self) -> Routes:
        """The largest share that each datacenter may be getting, from present and draining routes."""
        routes = {client: dict(shares) for client, shares in self.held.items()}
        for until, client, shares in self._draining:
            if until > self._stage.now:
                routes[client] |= {dc: share for dc, share in shares.items() if share > routes[client].get(dc, 0.0)}
        return routes
