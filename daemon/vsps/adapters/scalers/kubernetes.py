"""Scales a Kubernetes workload through its scale subresource."""

from vsps.adapters.clients.kubernetes import Cluster
from vsps.adapters.contracts import Permit
from vsps.adapters.errors import OutsideError
from vsps.control.observe.observation import FleetState
from vsps.inputs.config import integrations
from vsps.model.problem import Datacenter


class KubernetesScaler:
    def __init__(self, settings: integrations.KubernetesScaler) -> None:
        self._cluster, self._kind, self._name = (
            Cluster(settings, settings.timeout_seconds),
            settings.kind,
            settings.name,
        )
        self._resource = f"{settings.kind.lower()}s/{settings.name}"

    async def read(self) -> FleetState:
        await self._refuse_if_shared()
        workload = await self._cluster.request("GET", "apps/v1", self._resource)
        # Zero is left out of the JSON, and `status.replicas` would count unready and surge pods.
        return FleetState(workload["spec"].get("replicas", 0), workload.get("status", {}).get("readyReplicas", 0))

    async def scale(self, servers: int, permit: Permit) -> None:
        await self._refuse_if_shared()
        permit()
        await self._cluster.request("PATCH", "apps/v1", f"{self._resource}/scale", {"spec": {"replicas": servers}})

    async def check(self, limits: Datacenter) -> str:
        state = await self.read()
        await self._cluster.request("GET", "apps/v1", f"{self._resource}/scale")
        return f"{self._resource}: {state.desired} desired, {state.ready} ready"

    async def _refuse_if_shared(self) -> None:
        for hpa in (await self._cluster.request("GET", "autoscaling/v2", "horizontalpodautoscalers")).get(
            "items"
        ) or ():
            target = hpa["spec"]["scaleTargetRef"]
            if (target["kind"], target["name"]) == (self._kind, self._name):
                raise OutsideError(
                    f"the HPA {hpa['metadata']['name']} also controls {self._resource}; delete it first",
                    retry=False,
                )
