from pathlib import Path

import vsps


class FileScaler(vsps.Scaler):
    """The count is a number in a file, named after the datacenter."""

    class Settings(vsps.Scaler.Settings):
        folder: Path

    async def get(self):
        servers = int((self.settings.folder / self.datacenter).read_text())
        return {"desired": servers, "ready": servers}

    async def set(self, servers):
        (self.settings.folder / self.datacenter).write_text(str(servers))
