"""Programs for the command scaler, with their state in a folder."""

import json
import sys

PROGRAM = """
import json, pathlib, sys, time
folder, verb, name, *rest = pathlib.Path(sys.argv[1]), *sys.argv[2:]
faults = sorted(folder.glob("fault-*"))
if faults:
    kind = faults[0].read_text()
    faults[0].unlink()
    time.sleep(600 if kind == "hang" else 0)
    sys.exit("injected " + kind)
if verb == "get":
    print((folder / "state").read_text())
else:
    (folder / "new").write_text(json.dumps({"desired": int(rest[0]), "ready": int(rest[0]), "name": name}))
    (folder / "new").replace(folder / "state")
"""


class CommandFleet:
    def __init__(self, folder, servers):
        folder.mkdir()
        self.folder, program = folder, [sys.executable, "-S", "-c", PROGRAM, str(folder)]
        self.access = {
            "type": "command",
            "get": [*program, "get", "{datacenter}"],
            "set": [*program, "set", "{datacenter}", "{servers}"],
        }
        (folder / "state").write_text(json.dumps({"desired": servers, "ready": servers}))

    @property
    def state(self):
        return json.loads((self.folder / "state").read_text())

    def fail(self, *kinds):
        for number, kind in enumerate(kinds):
            (self.folder / f"fault-{number}").write_text(kind)
