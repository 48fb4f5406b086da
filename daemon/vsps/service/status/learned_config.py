"""What was learned, as the part of a config that would state it."""

from vsps.control.estimate.situation import Situation
from vsps.inputs.payloads import Payload
from vsps.model.capacity import Profile
from vsps.model.learned import LARGE_FLEET, Learned, effective_servers, up_to
from vsps.service.status.findings import WORTH_SAYING

_MOST_POINTS, _TOLERANCE = 10, 0.01


def learned_config(situation: Situation, report: Payload) -> Payload:
    """Delays and losses are left out: they pass, and a config has no key for them."""
    datacenters, learning = [], report["learning"]
    for dc in report["datacenters"]:
        model, keys = situation.believed.datacenters[dc["name"]].capacity, Payload()
        if isinstance(model, Learned) and _differs(model):
            # A profile is the same for any size of fleet, so it is taken at the size that is planned.
            counts = dc.get("units", dc)
            servers = round(counts["planned"]) or counts["ready"] or LARGE_FLEET
            worth = effective_servers(model.stated, servers, model.budget_ms) / servers
            # Capacity beyond what was served is on trial, and a config would make it a fact.
            each = up_to(model.each, situation.estimates.findings.capacity[dc["name"]].vouched_rps)
            points = _rounded([(rps * worth, ms) for rps, ms in _few_points(each, report["sla_ms"])])
            keys["capacity"] = {"model": "profile", "points": points}
        if pools := [found for pool in dc.get("pools", ())[1:] if (found := _pool(pool))]:
            keys["pools"] = pools
        datacenters += [{"name": dc["name"], **keys}] if keys else []
    times = (key for key in ("boot_seconds", "drain_seconds") if learning[key] != learning[f"stated_{key}"])
    control = {key: float(f"{learning[key]:.3g}") for key in times}
    return {key: part for key, part in (("datacenters", datacenters), ("control", control)) if part}


def _pool(row: Payload) -> Payload | None:
    keys = {key: float(f"{row[key]:.3g}") for key in ("size", "boot_seconds") if row[key] != row[f"stated_{key}"]}
    return {"name": row["name"].partition("/")[2], **keys} if keys else None


def _differs(model: Learned) -> bool:
    """For near clients, or for far ones, which leave less time."""
    budgets = (share * model.budget_ms for share in (1.0, 0.6, 0.35))
    pairs = ((model.capacity_rps(LARGE_FLEET, ms), model.stated.capacity_rps(LARGE_FLEET, ms)) for ms in budgets)
    return any(abs(learned - stated) > WORTH_SAYING * stated for learned, stated in pairs)


def _few_points(profile: Profile, sla_ms: float) -> list[tuple[float, float]]:
    """Those that keep the capacity at every budget up to the SLA."""
    last = next((n for n, (_, ms) in enumerate(profile.points) if ms > sla_ms), len(profile.points) - 1)
    points = profile.points[: max(last, 1) + 1]
    kept = sorted({points[0], points[-1]})

    def error(point: tuple[float, float]) -> float:
        # The curve is so flat at low loads that a relative error there would use up the points.
        return (point[0] - Profile(tuple(kept)).capacity_rps(1, point[1])) / max(point[0], points[-1][0] / 2)

    while len(kept) < _MOST_POINTS and (left := [point for point in points if point not in kept]):
        worst = max(left, key=lambda point: abs(error(point)))
        if abs(error(worst)) <= _TOLERANCE:
            break
        kept = sorted([*kept, worst])
    return kept


def _rounded(points: list[tuple[float, float]]) -> list[list[float]]:
    """Of points that round to the same rate, the slowest stays."""
    by_rate = {float(f"{rps:.4g}"): float(f"{ms:.4g}") for rps, ms in points}
    return [[rps, ms] for rps, ms in by_rate.items()]
