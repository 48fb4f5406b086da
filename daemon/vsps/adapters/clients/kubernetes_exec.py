"""Runs a kubeconfig's exec credential plugin.

kubernetes-asyncio would leave a hanging plugin running, look for a relative one in the wrong folder, and go on without
credentials when one fails. So it is run here, and the library is handed the result as if the file had held it.
"""

import json
from base64 import b64encode
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vsps.adapters.clients.programs import run_program
from vsps.adapters.errors import OutsideError

_CLUSTER_KEYS = ("server", "tls-server-name", "insecure-skip-tls-verify", "certificate-authority-data", "proxy-url")


async def exec_credentials(plugin: Mapping[str, Any], cluster: Mapping[str, Any], kubeconfig: Path) -> dict[str, str]:
    """The keys of a kubeconfig's `user` that stand for what the plugin printed."""
    command, spec = str(plugin["command"]), dict[str, Any](interactive=False)
    if plugin.get("provideClusterInfo"):
        spec["cluster"] = {key: cluster[key] for key in _CLUSTER_KEYS if key in cluster}
        for extension in cluster.get("extensions") or ():
            if extension["name"] == "client.authentication.k8s.io/exec":
                spec["cluster"]["config"] = extension["extension"]
    request = {"apiVersion": plugin["apiVersion"], "kind": "ExecCredential", "spec": spec}
    variables = {entry["name"]: str(entry["value"]) for entry in plugin.get("env") or ()}
    # As for kubectl, a path is relative to the kubeconfig, and a bare name is looked up in PATH.
    program = str(kubeconfig.absolute().parent / command) if "/" in command else command
    arguments = [program, *map(str, plugin.get("args") or ())]
    output = await run_program(arguments, None, variables | {"KUBERNETES_EXEC_INFO": json.dumps(request)})
    try:
        status = json.loads(output)["status"]
        if "token" in status:
            return {"token": status["token"]}
        pems = {"client-certificate-data": "clientCertificateData", "client-key-data": "clientKeyData"}
        return {key: b64encode(status[field].encode()).decode() for key, field in pems.items()}
    except (ValueError, LookupError, TypeError):
        raise OutsideError(f"{command} printed no ExecCredential with a token or a certificate") from None
