"""The config's `leader` section."""

from typing import Annotated, Literal

from pydantic import Field

from vsps.inputs.config.cluster import ClusterAccess, KubernetesName
from vsps.inputs.fields import FilePath, HttpUrl, Section, TlsFiles


class _Election(Section):
    lease_seconds: float = Field(15.0, ge=2, le=3600)
    """A leader that cannot renew stops acting after two thirds of this; a standby takes over after all of it."""


class KubernetesLeader(_Election, ClusterAccess):
    type: Literal["kubernetes"]
    """Elect through a Lease."""
    name: KubernetesName
    """The Lease. Each service needs its own."""


class EtcdLeader(_Election, TlsFiles):
    type: Literal["etcd"]
    """Elect through etcd 3.4 or later."""
    endpoints: list[HttpUrl] = Field(min_length=1)
    """Client URLs of the members."""
    prefix: str = "/vsps/"
    """The key is PREFIX + SERVICE + /leader."""
    username: str | None = None
    """If etcd has authentication on."""
    password_file: FilePath | None = None
    """That user's password."""


Leader = Annotated[KubernetesLeader | EtcdLeader, Field(discriminator="type")]
