"""Scales a Kubernetes workload through its scale subresource."""

from typing import Any
from urllib.parse import urlencode

from vsps.adapters.clients.kubernetes import Cluster
from vsps.adapters.clients.web import HttpError
from vsps.adapters.contracts import Caveat, Permit
from vsps.adapters.errors import OutsideError
from vsps.control.observe.observation import FleetState
from vsps.inputs.config import integrations
from vsps.model.problem import Datacenter


class KubernetesScaler:
    Settings = integrations.KubernetesScaler

    def __init__(self, settings: integrations.KubernetesScaler, datacenter: str) -> None:
        self._cluster = Cluster(settings, settings.timeout_seconds)
        self._kind, self._name = settings.kind, settings.name
        self._resource = f"{settings.kind.lower()}s/{settings.name}"
        self._pods_hidden = False

    async def read(self) -> FleetState:
        workload = await self._cluster.request("GET", "apps/v1", self._resource)
        # Zero is left out of the JSON, and `status.replicas` would count unready and surge pods.
        desired, ready = workload["spec"].get("replicas", 0), workload.get("status", {}).get("readyReplicas", 0)
        if self._kind == "StatefulSet" and ready:
            # Its count includes pods that are shutting down, and those beyond `desired` are about to.
            ready = min(ready, desired, await self._staying_pods(workload))
        return FleetState(desired, ready)

    async def _staying_pods(self, workload: Any) -> float:
        """Ready and not terminating. Without the right to list pods, there is no limit."""
        labels = workload["spec"]["selector"].get("matchLabels", {})
        query = urlencode({"labelSelector": ",".join(f"{key}={value}" for key, value in labels.items())})
        try:
            pods = (await self._cluster.request("GET", "v1", f"pods?{query}")).get("items") or ()
        except HttpError as error:
            if error.status != 403:
                raise
            self._pods_hidden = True
            return float("inf")
        self._pods_hidden = False
        return sum(_serves(pod, workload["metadata"]["uid"]) for pod in pods)

    async def scale(self, servers: int, permit: Permit) -> None:
        await self._refuse_if_shared()
        permit()
        await self._cluster.request("PATCH", "apps/v1", f"{self._resource}/scale", {"spec": {"replicas": servers}})

    async def check(self, limits: Datacenter) -> str:
        state = await self.read()
        await self._cluster.request("GET", "apps/v1", f"{self._resource}/scale")
        found = f"{self._resource}: {state.desired} desired, {state.ready} ready"
        try:
            await self._refuse_if_shared()
        except OutsideError as error:
            return Caveat(f"{found}; dry-run works, but {error}")
        if self._pods_hidden:
            return Caveat(f"{found}; without the right to list pods, one that is being replaced counts as ready")
        return found

    async def _refuse_if_shared(self) -> None:
        """Two writers would fight over the count. Reading beside an HPA is harmless."""
        listed = await self._cluster.request("GET", "autoscaling/v2", "horizontalpodautoscalers")
        for hpa in listed.get("items") or ():
            target = hpa["spec"]["scaleTargetRef"]
            if (target["kind"], target["name"]) == (self._kind, self._name):
                raise OutsideError(
                    f"the HPA {hpa['metadata']['name']} also controls {self._resource}, "
                    "so vsps changes nothing there until it is deleted",
                    retry=False,
                )


def _serves(pod: Any, owner_uid: str) -> bool:
    metadata, conditions = pod["metadata"], pod.get("status", {}).get("conditions", ())
    owned = any(owner["uid"] == owner_uid for owner in metadata.get("ownerReferences", ()))
    ready = any((condition["type"], condition["status"]) == ("Ready", "True") for condition in conditions)
    return owned and ready and not metadata.get("deletionTimestamp")
