"""The page's curves: a bounded number of points, that reach back a day."""

from vsps.inputs.payloads import Payload

_MOST_POINTS, _DAY_SECONDS = 720, 86_400
# Where one point stands for several cycles, it shows the worst of them, so that thinning hides no trouble.
_WORST = dict.fromkeys(("measured_ms", "predicted_ms", "overloaded", "demand_rps", "error_share"), max)
_WORST |= dict.fromkeys(("within_sla", "goal"), min)


def _merged(earlier: Payload, later: Payload) -> Payload:
    known = {key: [point[key] for point in (earlier, later) if point[key] is not None] for key in _WORST}
    return later | {key: _WORST[key](values) for key, values in known.items() if values}


class Curves:
    def __init__(self) -> None:
        self.points: list[Payload] = []
        # Cycles for each point, and those in the last one.
        self._stride = self._in_last = 1

    def add(self, report: Payload) -> None:
        point = {"time": report["time"], "demand_rps": report["demand_rps"], **report["cost"], **report["service"]}
        if self._in_last < self._stride:
            self.points[-1], self._in_last = _merged(self.points[-1], point), self._in_last + 1
            return
        if len(self.points) == _MOST_POINTS:
            if self.points[-1]["time"] - self.points[0]["time"] > _DAY_SECONDS:
                del self.points[0]
            else:
                self.points, self._stride = list(map(_merged, self.points[::2], self.points[1::2])), 2 * self._stride
        self.points.append(point)
        self._in_last = 1
