"""A drill whose requests can fail. Only its own counts say what users got."""

import math
from collections import deque
from itertools import pairwise

from tests.support.drill import STEP, Drill


def four_workers(rps):
    """A server's mean ms. It completes 100 req/s at most, and 86 within the 100 ms that the SLA leaves."""
    return 40 * (1 + (rps / 100) ** 2.16 / (4 * (1 - rps / 100))) if rps < 100 else math.inf


PROFILE = {"model": "profile", "points": [[rps, four_workers(rps)] for rps in (10, 50, 70, 80, 85, 90, 95)]}


class Requests(Drill):
    """The config's model is right. Reports cover the last two steps, and leave out the signals in `hidden`."""

    def __init__(self, costs=None, demand=None, limits=None, hidden=(), capacity=PROFILE, **control):
        super().__init__(costs, demand, limits, four_workers, capacity=capacity, **control)
        self.ready = {dc: math.ceil(self.load(dc) / 72) for dc in self.ready}
        self.hidden, self._recent = hidden, {dc: deque(maxlen=2) for dc in self.ready}
        # Knobs: shares that fail at once, by datacenter and by client, and what one server admits.
        self.failing, self.failing_clients = dict.fromkeys(self.ready, 0.0), {}
        self.admits_rps, self.cpu_share = dict.fromkeys(self.ready, math.inf), 1.0

    def served(self, dc):
        """Failed req/s, the mean ms of all requests, the busy share, and whether the answers are late."""
        load, ready = self.load(dc), self.ready[dc]
        if not ready:
            return load, 0.0, 0.0, False
        own = sum(self.demand[c] * self.weights[c].get(dc, 0) * share for c, share in self.failing_clients.items())
        answered = min((load - own) * (1 - self.failing[dc]), ready * self.admits_rps[dc])
        each = answered / ready / self.speed[dc]
        ms = self.answer_ms(dc, each)
        mean_ms = (answered * ms + (load - answered) * 2) / load if load else 0.0
        return load - answered, mean_ms, min(each / 100, 1) * self.cpu_share, ms > 110

    def answer_ms(self, dc, each):
        return min(self.curve(each) / self.speed[dc] + self.delay_ms[dc], 2000)

    def late_rps(self, dc):
        failed, _, _, late = self.served(dc)
        return self.load(dc) if late else failed

    def _reports(self):
        yield from ((f"demand/{client}", {"rps": rps}) for client, rps in self.demand.items())
        for dc, recent in self._recent.items():
            recent.append((self.load(dc), *self.served(dc)[:3]))
            load, failed, ms, busy = (sum(column) / len(recent) for column in zip(*recent, strict=True))
            state = {"desired": self.desired(dc), "ready": self.ready[dc], "load_rps": load, "error_rps": failed}
            if self.ready[dc] and load:
                state["latency_ms"] = ms * self.dice.lognormvariate(0, 0.04)
                state["utilization"] = (0.06 + 0.8 * busy) * self.dice.gauss(1, 0.02)
            yield f"state/{dc}", {key: value for key, value in state.items() if key not in self.hidden}

    def run(self, minutes, each=lambda minute: None):
        """Also sets `bad_minutes` (minutes' worth of all requests), `shares` by datacenter, and `trials`."""
        self.bad_minutes, self.shares, self.trials = 0.0, {dc: [] for dc in self.ready}, set()

        def counted(minute):
            each(minute)
            total = sum(self.demand.values())
            self.bad_minutes += STEP / 60 * sum(map(self.late_rps, self.ready)) / total
            for dc, shares in self.shares.items():
                shares.append(self.load(dc) / total)
            if self.decider.decision:
                self.trials |= {trial[:3] for trial in self.situation.estimates.findings.trials}

        return super().run(minutes, counted)

    def moved(self):
        """The share of all traffic that changed its datacenter in the last run, counting each move."""
        steps = (pairwise(shares) for shares in self.shares.values())
        return sum(max(0.0, after - before) for pairs in steps for before, after in pairs)
