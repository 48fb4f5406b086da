"""The config's sections for scalers."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    WithJsonSchema,
    model_validator,
)

from vsps.inputs.config.cluster import ClusterAccess, KubernetesName
from vsps.inputs.config.integrations import AwsAccess, Outside, by_type
from vsps.inputs.errors import quoted, suggestion
from vsps.inputs.fields import FilePath, Section

_APPS_KINDS = ["Deployment", "StatefulSet", "ReplicaSet"]
_KIND_PATTERN = r"^[A-Za-z][A-Za-z0-9]{0,62}$"
# The schema lists the usual kinds too, for editors to offer.
_Kind = Annotated[
    str,
    Field(pattern=_KIND_PATTERN),
    WithJsonSchema({"anyOf": [{"type": "string", "enum": _APPS_KINDS}, {"type": "string", "pattern": _KIND_PATTERN}]}),
]


class ScalerSection(Outside):
    type: str


class MqttScaler(Section):
    type: Literal["mqtt"]
    """Your own program obeys scale/DC and reports on state/DC."""


class KubernetesScaler(ScalerSection, ClusterAccess):
    type: Literal["kubernetes"]
    """Set the replicas of a workload, or the floor of its HPA."""
    name: KubernetesName
    """The workload."""
    kind: _Kind = "Deployment"
    """Any kind that has a scale subresource."""
    api_version: str | None = Field(None, pattern=r"^([a-z0-9][-a-z0-9.]*/)?[a-z0-9]+$")
    """Such as argoproj.io/v1alpha1. A Deployment, a StatefulSet and a ReplicaSet need none."""
    resource: KubernetesName | None = None
    """The kind's name in the API's paths. Default: the kind in lower case, with an s."""
    hpa: Literal["floor"] | None = None
    """With `floor`, set only the minimum of the workload's HPA or KEDA ScaledObject, which goes on scaling above it."""

    @model_validator(mode="after")
    def _other_kinds_need_their_group(self) -> Self:
        if self.kind not in _APPS_KINDS and not self.api_version:
            hint = suggestion(self.kind, _APPS_KINDS)
            raise ValueError(f"the kind {quoted(self.kind)} needs an api_version, such as argoproj.io/v1alpha1{hint}")
        return self

    @property
    def group(self) -> str:
        return self.api_version or "apps/v1"

    @property
    def plural(self) -> str:
        return self.resource or f"{self.kind.lower()}s"


class AwsScaler(ScalerSection, AwsAccess):
    type: Literal["aws"]
    """Set the desired capacity of an EC2 Auto Scaling group."""
    group: str = Field(min_length=1)
    """The group's name."""
    warmup_seconds: float | None = Field(None, ge=0, le=1e6)
    """For a group with no load balancer: how long after InService an instance can take traffic."""


class CommandScaler(ScalerSection):
    type: Literal["command"]
    """Run your own programs, without a shell."""
    get: list[str] = Field(min_length=1)
    """Arguments of a program that prints the state as JSON. {datacenter} and {pool} are replaced."""
    set: list[str] = Field(min_length=1)
    """Arguments of a program that sets the count. {servers}, {datacenter} and {pool} are replaced."""
    directory: FilePath = Field(Path(), validate_default=True)
    """Where they run. Default: the config's folder."""


_SHIPPED_SCALERS = MqttScaler | KubernetesScaler | AwsScaler | CommandScaler
Scaler = Annotated[
    MqttScaler | ScalerSection, by_type("vsps.scalers", ScalerSection, _SHIPPED_SCALERS, {"mqtt": MqttScaler})
]
