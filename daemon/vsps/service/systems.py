"""Builds the adapters that a config names."""

from dataclasses import dataclass

from vsps.adapters.contracts import Lock, Router, Scaler
from vsps.adapters.locks.etcd import EtcdLock
from vsps.adapters.locks.kubernetes_lease import LeaseLock
from vsps.adapters.routers.haproxy import HaproxyRouter
from vsps.adapters.routers.route53 import Route53Router
from vsps.adapters.scalers.autoscaling import GroupScaler
from vsps.adapters.scalers.command import CommandScaler
from vsps.adapters.scalers.kubernetes import KubernetesScaler
from vsps.adapters.sources.prometheus import Prometheus
from vsps.inputs.config.schema import Config


@dataclass(frozen=True)
class Systems:
    scalers: dict[str, Scaler]
    routers: list[Router]
    prometheus: Prometheus | None

    @classmethod
    def of(cls, config: Config) -> "Systems":
        """Contacts nothing. Raises `InputError` for a missing extra or an unusable file."""
        scalers: dict[str, Scaler] = {}
        for dc in config.datacenters:
            if dc.scaler.type == "kubernetes":
                scalers[dc.name] = KubernetesScaler(dc.scaler)
            elif dc.scaler.type == "aws":
                scalers[dc.name] = GroupScaler(dc.scaler)
            elif dc.scaler.type == "command":
                scalers[dc.name] = CommandScaler(dc.scaler, dc.name)
        routers: list[Router] = []
        for router in config.routers:
            if router.type == "haproxy":
                routers += [HaproxyRouter(router, address) for address in router.address]
            else:
                routers.append(Route53Router(router))
        prometheus = Prometheus(config.prometheus, config.control.stale_seconds) if config.prometheus else None
        return cls(scalers, routers, prometheus)


def lock_for(config: Config) -> Lock | None:
    if config.leader is None:
        return None
    return EtcdLock(config.leader, config.service) if config.leader.type == "etcd" else LeaseLock(config.leader)
