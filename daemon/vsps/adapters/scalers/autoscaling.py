"""Scales an EC2 Auto Scaling group."""

from typing import Any

from vsps.adapters.clients.aws import Aws
from vsps.adapters.contracts import Permit
from vsps.adapters.errors import OutsideError
from vsps.control.observe.observation import FleetState
from vsps.inputs.config.integrations import AwsScaler
from vsps.model.problem import Datacenter


class GroupScaler:
    def __init__(self, settings: AwsScaler) -> None:
        self._aws, self._name = Aws("autoscaling", settings), settings.group

    async def _group(self) -> Any:
        page: dict[str, Any] = {}
        while True:
            reply = await self._aws.call("describe_auto_scaling_groups", AutoScalingGroupNames=[self._name], **page)
            if reply["AutoScalingGroups"]:
                return reply["AutoScalingGroups"][0]
            if reply.get("NextToken") in (None, page.get("NextToken")):
                raise OutsideError(f"there is no Auto Scaling group {self._name} in this region", retry=False)
            page = {"NextToken": reply["NextToken"]}

    async def read(self) -> FleetState:
        group = await self._group()
        serving = (
            i
            for i in group["Instances"]
            if (i["LifecycleState"], i["HealthStatus"].lower()) == ("InService", "healthy")
        )
        return FleetState(group["DesiredCapacity"], sum(int(i.get("WeightedCapacity") or 1) for i in serving))

    async def scale(self, servers: int, permit: Permit) -> None:
        """Goes as far as the group's limits allow, and reports the rest as a failure."""
        group = await self._group()
        allowed = min(max(servers, group["MinSize"]), group["MaxSize"])
        await self._aws.call("set_desired_capacity", permit, AutoScalingGroupName=self._name, DesiredCapacity=allowed)
        if allowed != servers:
            raise OutsideError(f"{self._limits(group)}, so it was set to {allowed}, not {servers}", retry=False)

    async def check(self, limits: Datacenter) -> str:
        group, state = await self._group(), await self.read()
        if limits.min_servers < group["MinSize"] or limits.limit > group["MaxSize"]:
            raise OutsideError(f"{self._limits(group)}; set min_servers and max_servers within that", retry=False)
        return f"group {self._name}: {state.desired} desired, {state.ready} ready"

    def _limits(self, group: Any) -> str:
        return f"the group {self._name} allows {group['MinSize']} to {group['MaxSize']} instances"
