"""Scales a Kubernetes workload: through its scale subresource, or through the floor of its HPA."""

import time
from contextlib import suppress
from typing import Any

from vsps.adapters.clients.kubernetes import FIELD_MANAGER, Cluster, Right, is_absent
from vsps.adapters.clients.web import HttpError
from vsps.adapters.contracts import Caveat, Permit
from vsps.adapters.errors import OutsideError
from vsps.adapters.scalers.kubernetes_hpa import CannotScale, Floor, hpas_of
from vsps.adapters.scalers.kubernetes_pods import Census, RolloutClock, census_by_pods, census_by_status
from vsps.control.actions import MEANINGS, Scale
from vsps.control.observe.observation import Autoscaler, FleetState
from vsps.inputs.config import scalers
from vsps.inputs.payloads import cause_text
from vsps.model.problem import Datacenter


class KubernetesScaler:
    Settings = scalers.KubernetesScaler

    def __init__(self, settings: scalers.KubernetesScaler, datacenter: str) -> None:
        self._settings, self._cluster = settings, Cluster(settings, settings.timeout_seconds)
        self._group, self._path = settings.group, f"{settings.plural}/{settings.name}"
        self._rollout = RolloutClock()

    async def read(self) -> FleetState:
        workload = await self._workload()
        if workload is None:
            return FleetState(0, 0, healthy=False, launched=0, cause=f"{self._path} does not exist")
        scale = await self._cluster.request("GET", self._group, f"{self._path}/scale")
        desired = scale.get("spec", {}).get("replicas", 0)
        ready, launched, cause = await self._census(workload, desired, scale.get("status", {}).get("selector"))
        if launched is None or launched >= desired:
            cause = None
        elif not cause:
            cause = await self._last_failure(workload)
        autoscaler, obstacle = await self._autoscaler(desired)
        return FleetState(
            desired,
            ready,
            launched=launched,
            rollout_seconds=self._rollout.seconds(workload, desired, ready),
            autoscaler=autoscaler,
            cause=cause_text("; ".join(filter(None, (obstacle, cause)))) or None,
        )

    async def _workload(self) -> Any:
        """None if it was deleted."""
        try:
            workload = await self._cluster.request("GET", self._group, self._path)
        except HttpError as error:
            if is_absent(error, self._settings.name):
                return None
            if error.status == 404:
                raise OutsideError(f"{error}; has this cluster {self._settings.plural} in {self._group}?") from None
            raise
        return None if workload["metadata"].get("deletionTimestamp") else workload

    async def _census(self, workload: Any, desired: int, selector: str | None) -> Census:
        census, kind = census_by_status(workload, desired), self._settings.kind
        # A list of pods is large, and adds nothing while these kinds say that all are ready.
        if kind in ("Deployment", "ReplicaSet") and census.launched == census.ready >= desired:
            return census
        if selector and (pods := await self._if_allowed("pods", labelSelector=selector)) is not None:
            return census_by_pods(workload, desired, pods)
        if desired and self._group != "apps/v1" and "readyReplicas" not in (workload.get("status") or {}):
            need = "the right to list pods" if selector else "a selector in its scale subresource"
            raise OutsideError(f"{self._path} has no status.readyReplicas, so vsps needs {need}", retry=False)
        return census

    async def _last_failure(self, workload: Any) -> str | None:
        """A StatefulSet tells only in its Events why it cannot create a pod."""
        selector = f"involvedObject.uid={workload['metadata']['uid']},reason=FailedCreate"
        events = await self._if_allowed("events", fieldSelector=selector) or []
        dated = [(event.get("lastTimestamp") or "", str(event.get("message", ""))) for event in events]
        return max(dated)[1] if dated else None

    async def _if_allowed(self, resource: str, **query: str) -> list[Any] | None:
        """vsps can do without these lists, and roles that were written for an earlier release do not grant them."""
        try:
            return await self._cluster.items("v1", resource, **query)
        except HttpError as error:
            if error.status != 403:
                raise
            return None

    async def _floor(self) -> Floor | None:
        """None where vsps sets the count itself."""
        hpas = await hpas_of(self._cluster, self._settings.kind, self._settings.name)
        names = " and ".join(hpa["metadata"]["name"] for hpa in hpas)
        if not self._settings.hpa:
            if hpas:
                raise CannotScale(f"the HPA {names} controls {self._path}; set `hpa: floor`, or delete it")
            return None
        if len(hpas) != 1:
            found = f"the HPAs {names} control" if hpas else "no HPA controls"
            raise CannotScale(f"`hpa: floor` needs one HPA, and {found} {self._path}")
        return await Floor.of(self._cluster, hpas[0])

    async def _autoscaler(self, replicas: int) -> tuple[Autoscaler | None, str | None]:
        """With what keeps vsps from setting the count. That is no reason not to read it, least of all in dry-run."""
        floor = None
        try:
            if floor := await self._floor():
                floor.require_working(replicas)
        except (CannotScale, HttpError) as error:
            if isinstance(error, HttpError) and error.status != 403:
                raise
            most = 0 if floor and floor.is_asleep(replicas) else None
            return Autoscaler(most=most), str(error)
        return floor.as_autoscaler() if floor else None, None

    async def scale(self, servers: int, permit: Permit) -> None:
        floor = await self._floor()
        permit()
        if floor:
            await floor.set(self._cluster, servers, floor.users_own)
        else:
            await self._cluster.request("PATCH", self._group, f"{self._path}/scale", {"spec": {"replicas": servers}})

    async def explain(self, action: Scale) -> None:
        what = "the autoscaler's floor" if self._settings.hpa else "the replicas"
        message = f"Set {what} from {action.previous} to {action.servers}: {MEANINGS[action.reason]}"
        await self._event(action.reason.title().replace("_", ""), message)

    async def restore(self, permit: Permit) -> None:
        if self._settings.hpa and (floor := await self._floor()) and floor.is_changed:
            permit()
            await floor.set(self._cluster, floor.users_own, None)
            with suppress(OutsideError):
                await self._event(
                    "Handback", f"Set the autoscaler's floor from {floor.servers} back to {floor.users_own}"
                )

    async def _event(self, reason: str, message: str) -> None:
        workload = await self._cluster.request("GET", self._group, self._path)
        now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        subject = {key: workload["metadata"][key] for key in ("namespace", "name", "uid")}
        event = {
            "metadata": {"generateName": f"{self._settings.name}."},
            "involvedObject": subject | {"apiVersion": self._group, "kind": self._settings.kind},
            "type": "Normal",
            "reason": reason,
            "message": message,
            "source": {"component": FIELD_MANAGER},
            "reportingComponent": FIELD_MANAGER,
            "firstTimestamp": now,
            "lastTimestamp": now,
            "count": 1,
        }
        await self._cluster.request("POST", "v1", "events", event)

    async def check(self, limits: Datacenter) -> str:
        state = await self.read()
        if not state.healthy:
            raise OutsideError(f"{state.cause}, so its datacenter or pool counts as unhealthy", retry=False)
        found = f"{self._path}: {state.desired} desired, {state.ready} ready"
        if state.read_only:
            return Caveat(f"{found}; dry-run works, but vsps cannot scale it: {state.cause}")
        doubts = [f"not all could be launched: {state.cause}"] if state.cause else []
        write = Right("patch", self._group, f"{self._settings.plural}/scale", self._settings.name)
        if floor := await self._floor():
            found, write = f"{found}, and {floor} has a floor of {floor.servers}", floor.right_to_set
            doubts += _floor_doubts(floor, limits)
        rights = [write, Right("list", "v1", "pods"), Right("list", "v1", "events"), Right("create", "v1", "events")]
        if lacking := await self._cluster.lacking(rights):
            doubts.append(f"dry-run works, but vsps lacks the right to {', '.join(lacking)}")
        return Caveat("; ".join([found, *doubts])) if doubts else found


def _floor_doubts(floor: Floor, limits: Datacenter) -> list[str]:
    doubts, own = [], floor.users_own
    if own > max(limits.min_servers, floor.least):
        doubts.append(f"vsps may go below your floor of {own}, unless min_servers says otherwise")
    if (limits.max_servers or 0) > floor.most:
        doubts.append(f"it allows at most {floor.most}, which is below max_servers")
    return doubts
