"""Gives an operator's overrides to the daemon by the first way that works, and says truly how far they have come."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple
from urllib.parse import urlsplit

from vsps.adapters.clients.mqtt import Link
from vsps.adapters.errors import OutsideError
from vsps.adapters.spool import Spool
from vsps.control.observe.overrides import Override
from vsps.inputs import payloads
from vsps.tools.channel import Channel

_ECHO_SECONDS = 3.0


class Given(NamedTuple):
    overrides: list[Override]
    # By key, the overrides that were in force before.
    before: dict[str, Override]
    # By a daemon that acts.
    confirmed: bool
    # One that may come to act runs on this machine.
    has_daemon: bool
    warnings: list[str]


async def give(channel: Channel, overrides: Sequence[Override], wait_seconds: float) -> Given:
    """Raises `OutsideError` if a daemon may be acting that will not hear of them."""
    if not (overrides or channel.daemon) and channel.broker_fault and channel.config.mqtt.url:
        # That there is nothing to lift may only mean that it could not be seen.
        raise channel.broker_fault
    now, known = time.time(), channel.overrides
    before = {key: override for key, override in known.items() if override.holds_at(now)}
    # The newest order wins, so this one must be newer even if the last operator's clock ran ahead.
    earlier = [known[each.key].issued for each in overrides if each.key in known]
    earlier += [channel.obeyed.get(each.key, 0.0) for each in overrides]
    issued = max([now, *(at + 0.001 for at in earlier)])
    giving = _Giving(channel, [replace(override, issued=issued) for override in overrides], wait_seconds)
    if overrides and not (channel.by_socket and await giving.by_socket()):
        await (giving.by_broker(channel.link) if channel.link else giving.by_file())
    return Given(giving.overrides, before, giving.confirmed(), channel.by_socket, giving.warnings)


class _Giving:
    def __init__(self, channel: Channel, overrides: list[Override], wait_seconds: float) -> None:
        self._channel, self.overrides, self._wait_seconds = channel, overrides, wait_seconds
        self._config, self._spool = channel.config, Spool(channel.config.state_dir, channel.config.service)
        self.warnings: list[str] = []

    def _all_in(self, times: Mapping[str, float]) -> bool:
        return all(times.get(override.key, 0.0) >= override.issued for override in self.overrides)

    def confirmed(self) -> bool:
        return self._all_in(self._channel.obeyed)

    def _heard(self) -> bool:
        """Where there is a shared broker, a dry-run cannot speak for a leader elsewhere."""
        return self.confirmed() or (not self._config.mqtt.url and self._all_in(self._channel.previewed))

    async def by_socket(self) -> bool:
        """The daemon passes them on to the broker and to the other replica."""
        channel = self._channel
        try:
            reply = await channel.request("POST", json=payloads.override_table(self.overrides))
        except OutsideError:
            return False
        if reply["saved"]:
            # A daemon may be unable to remove the files that it has read.
            keys, waiting = {override.key for override in self.overrides}, self._spool.read()[0]
            self._spool.remove(path for path, found in waiting.items() if all(each.key in keys for each in found))
        else:
            try:
                self._spool.put(self.overrides)
            except OutsideError as error:
                self.warnings.append(f"it could not be saved, so a restart may lose it: {error}")
        await channel.look()
        if not await channel.comes_true(self.confirmed, self._wait_seconds):
            standby = (channel.daemon or {}).get("mode") == "standby"
            self.warnings.append(
                "this replica is a standby, and no leader has confirmed it yet; give it on the leader's machine too"
                if standby
                else "the daemon has it, but no cycle has confirmed it yet"
            )
        elif channel.daemon and channel.daemon["connected"] is False:
            moves = any(each.kind in ("pin", "drain", "expect") for each in self.overrides)
            until_then = "; until then, a move of traffic stops after its first step" if moves else ""
            self.warnings.append(f"the broker is out of reach, and gets it once it is back{until_then}")
        elif self._config.has_broker and not await channel.comes_true(self._passed_on, _ECHO_SECONDS):
            self.warnings.append("the daemon obeys it, but the broker's ACL does not let vsps write override/#")
        return True

    def _passed_on(self) -> bool:
        lacking = (self._channel.daemon or {}).get("not_on_broker", ())
        return not any(override.key in lacking for override in self.overrides)

    async def by_broker(self, link: Link) -> None:
        channel, table = self._channel, payloads.override_table(self.overrides)
        await link.publish([(f"override/{key}", payload) for key, payload in table.items()], retain=True)
        if not await channel.comes_true(lambda: self._all_in(channel.on_broker), _ECHO_SECONDS):
            raise OutsideError("the broker did not pass the order on; its ACL must let you read and write override/#")
        if not await channel.comes_true(self._heard, self._wait_seconds):
            self.warnings.append("no daemon has confirmed this yet; the broker keeps it for when one connects")
        if not (self.confirmed() or channel.denied):
            # The daemon may start here while the broker is down, or with an embedded broker that is new.
            with suppress(OutsideError):
                self._spool.put(self.overrides)

    async def by_file(self) -> None:
        channel, config = self._channel, self._config
        no_broker = f" The broker is no way either: {channel.broker_fault}" if config.mqtt.url else ""
        if channel.denied:
            raise OutsideError(f"{channel.socket}: only the daemon's own user and root may give overrides.{no_broker}")
        daemon = channel.daemon or channel.namesake
        if daemon and str(config.state_dir.resolve()) not in daemon["order_dirs"]:
            raise OutsideError(
                f"the daemon at {channel.url} keeps its state in {daemon['state_dir']}, not in {config.state_dir}; "
                f"give its own config, and name that folder there as state_dir.{no_broker}"
            )
        self._spool.put(self.overrides)
        kept = f"it is kept in {config.state_dir} for a daemon that runs on this machine"
        if daemon and await channel.comes_true(self._heard, self._wait_seconds):
            return
        if self._may_act_elsewhere():
            raise OutsideError(f"{kept}, but a daemon on another machine has NOT heard of it.{no_broker}")
        self.warnings.append(f"no daemon has confirmed this yet; {kept}")

    def _may_act_elsewhere(self) -> bool:
        config = self._config
        host = urlsplit(config.mqtt.url or "//localhost").hostname or ""
        remote_broker = host not in ("localhost", "::1") and not host.startswith("127.")
        return config.leader is not None or (remote_broker and not config.state_file.exists())
