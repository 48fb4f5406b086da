"""Scales through the user's own programs."""

from vsps.adapters.clients.programs import printed_object, require_program, run_template
from vsps.adapters.plugins import Scaler
from vsps.inputs.config import scalers
from vsps.inputs.payloads import Payload
from vsps.model.problem import Datacenter


class CommandScaler(Scaler):
    Settings = scalers.CommandScaler
    settings: scalers.CommandScaler

    def __init__(self, settings: scalers.CommandScaler, datacenter: str) -> None:
        super().__init__(settings, datacenter)
        self.name = settings.get[0]

    @property
    def _names(self) -> dict[str, str]:
        return {"datacenter": self.datacenter} | ({} if self.pool is None else {"pool": self.pool})

    async def get(self) -> Payload:
        output = await run_template(self.settings.get, self.settings.directory, **self._names)
        return printed_object(self.name, output)

    async def set(self, servers: int) -> None:
        await run_template(self.settings.set, self.settings.directory, **self._names, servers=str(servers))

    async def check(self, limits: Datacenter) -> str:
        require_program(self.settings.set[0], self.settings.directory)
        return await super().check(limits)
