"""The config's sections for scalers, routers and Prometheus."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from vsps.inputs.config.cluster import ClusterAccess, KubernetesName
from vsps.inputs.fields import FilePath, HttpUrl, Interval, Section, TlsFiles, split_address

_PLACEHOLDER = re.compile(r"\{(\w+)\}")


def fill(template: str, values: Mapping[str, str]) -> str:
    """In one pass, so that a name which looks like a placeholder stays as it is."""
    return _PLACEHOLDER.sub(lambda found: values.get(found[1], found[0]), template)


def _template(*required: str) -> AfterValidator:
    def check(template: str) -> str:
        used = set(_PLACEHOLDER.findall(template))
        if unknown := used - {"client", "datacenter"}:
            raise ValueError(f"{{{unknown.pop()}}} is not a placeholder; there are {{client}} and {{datacenter}}")
        if lacking := set(required) - used:
            raise ValueError(f"must contain {{{lacking.pop()}}}")
        return template

    return AfterValidator(check)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _socket(address: str) -> str:
    if not address.startswith("/"):
        split_address(address)
    return address


class _Outside(Section):
    timeout_seconds: Interval = 10.0
    """For one call. A call is tried three times at most."""


class _Aws(_Outside):
    region: str | None = None
    """Default: the AWS SDK's."""
    profile: str | None = None
    """A profile in the shared AWS config. Default: the SDK's credential chain."""
    endpoint_url: HttpUrl | None = None
    """For a private endpoint or an emulator."""


class MqttScaler(Section):
    type: Literal["mqtt"]
    """Your own program obeys scale/DC and reports on state/DC."""


class KubernetesScaler(_Outside, ClusterAccess):
    type: Literal["kubernetes"]
    """Set the replicas of a workload."""
    name: KubernetesName
    """The workload."""
    kind: Literal["Deployment", "StatefulSet", "ReplicaSet"] = "Deployment"
    """Its kind."""


class AwsScaler(_Aws):
    type: Literal["aws"]
    """Set the desired capacity of an EC2 Auto Scaling group."""
    group: str = Field(min_length=1)
    """The group's name."""


class CommandScaler(_Outside):
    type: Literal["command"]
    """Run your own programs, without a shell."""
    get: list[str] = Field(min_length=1)
    """Arguments of a program that prints the state as JSON. {datacenter} is replaced."""
    set: list[str] = Field(min_length=1)
    """Arguments of a program that sets the count. {servers} and {datacenter} are replaced."""
    directory: FilePath = Field(Path(), validate_default=True)
    """Where they run. Default: the config's folder."""


class _Router(_Outside):
    aliases: dict[str, str] = Field(default_factory=dict)
    """Names that the router uses for clients or datacenters, where they differ."""

    def name_for(self, template: str, client: str, datacenter: str) -> str:
        names = {"client": client, "datacenter": datacenter}
        return fill(template, {key: self.aliases.get(name, name) for key, name in names.items()})


class HaproxyRouter(_Router):
    type: Literal["haproxy"]
    """Set server weights through the runtime API."""
    address: Annotated[
        list[Annotated[str, AfterValidator(_socket)]], Field(min_length=1), BeforeValidator(_listed, str | list[str])
    ]
    """HOST:PORT or the path of an admin-level stats socket, or a list of them."""
    backend: Annotated[str, _template()] = "{client}"
    """The backend of each client."""
    server: Annotated[str, _template("datacenter")] = "{datacenter}"
    """The server for each datacenter in that backend."""

    def place(self, client: str, datacenter: str) -> tuple[str, str]:
        return self.name_for(self.backend, client, ""), self.name_for(self.server, client, datacenter)


class Route53Router(_Router, _Aws):
    type: Literal["route53"]
    """Set the weights of existing weighted records."""
    zone_id: str = Field(min_length=1)
    """The hosted zone."""
    record: Annotated[str, _template()]
    """The record name of each client, such as {client}.geo.example.com."""
    set_identifier: Annotated[str, _template("datacenter")] = "{datacenter}"
    """The identifier of each datacenter's record under that name."""
    alias_ttl_seconds: float = Field(60.0, ge=0)
    """The TTL to assume for alias records, which have their target's."""
    propagation_seconds: float = Field(60.0, ge=0)
    """How long a change that this process did not make is assumed to be pending."""

    def place(self, client: str, datacenter: str) -> tuple[str, str]:
        record = self.name_for(self.record, client, "").lower().rstrip(".")
        return record, self.name_for(self.set_identifier, client, datacenter)


class DemandQuery(Section):
    query: str = Field(min_length=1)
    """PromQL with one series for each client."""
    client_label: str = "client"
    """The label that holds the client's name."""


class RttQuery(DemandQuery):
    query: str = Field(min_length=1)
    """PromQL with one series for each client and datacenter."""
    datacenter_label: str = "datacenter"
    """The label that holds the datacenter's name."""
    unit: Literal["seconds", "ms"]
    """Of the query's values."""


class DatacenterQuery(Section):
    query: str = Field(min_length=1)
    """PromQL with one series for each datacenter."""
    datacenter_label: str = "datacenter"
    """The label that holds the datacenter's name."""


class LatencyQuery(DatacenterQuery):
    unit: Literal["seconds", "ms"]
    """Of the query's values."""


class Prometheus(_Outside, TlsFiles):
    url: HttpUrl
    """Without /api/v1."""
    bearer_token_file: FilePath | None = None
    """Sent as a bearer token."""
    demand: DemandQuery | None = None
    """Req/s by client."""
    rtt: RttQuery | None = None
    """RTTs by client and datacenter."""
    latency: LatencyQuery | None = None
    """Time in each datacenter, without RTT: the mean, or the SLA's percentile if it has one."""
    utilization: DatacenterQuery | None = None
    """The busy share of each datacenter's ready servers, from 0 to 1."""
    load: DatacenterQuery | None = None
    """Req/s that reach each datacenter."""


Scaler = Annotated[MqttScaler | KubernetesScaler | AwsScaler | CommandScaler, Field(discriminator="type")]
Router = Annotated[HaproxyRouter | Route53Router, Field(discriminator="type")]
