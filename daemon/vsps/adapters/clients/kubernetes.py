"""Calls to one Kubernetes API server. kubernetes-asyncio finds the credentials, exec plugins included."""

import asyncio
import json
import os
import ssl
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vsps.adapters.clients.extras import require
from vsps.adapters.clients.kubernetes_exec import exec_credentials
from vsps.adapters.clients.secrets import tls_context, unverified
from vsps.adapters.clients.web import HttpError, request_json
from vsps.adapters.errors import OutsideError
from vsps.inputs.config.cluster import ClusterAccess

# Service-account tokens rotate, and those of EKS last 15 minutes.
_CREDENTIALS_SECONDS = 240
_PLUGIN_SECONDS = 30
_OWN_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")


class Cluster:
    def __init__(self, access: ClusterAccess, timeout_seconds: float) -> None:
        self._library = require("kubernetes_asyncio", "kubernetes")
        self._access, self._timeout_seconds = access, timeout_seconds
        self._name = f"Kubernetes {access.context}" if access.context else "Kubernetes"
        self._login: asyncio.Task[tuple[Any, ssl.SSLContext, str]] | None = None
        self._login_at = 0.0

    async def _log_in(self) -> tuple[Any, ssl.SSLContext, str]:
        access, library = self._access, self._library
        found = library.client.Configuration()
        try:
            if "KUBERNETES_SERVICE_HOST" in os.environ and not (access.context or access.kubeconfig):
                library.config.load_incluster_config(found, try_refresh_token=False)
                namespace = _OWN_NAMESPACE.read_text().strip() if not access.namespace else ""
            else:
                file = str(access.kubeconfig or os.environ.get("KUBECONFIG", "~/.kube/config"))
                async with asyncio.timeout(_PLUGIN_SECONDS):
                    namespace = await self._load_kubeconfig(file, found)
            tls = tls_context(found.ssl_ca_cert, found.cert_file, found.key_file)
        except Exception as error:
            # A YAML error would quote the kubeconfig, tokens and all.
            cause = (
                "the kubeconfig is not valid YAML" if "yaml" in type(error).__module__ else str(error) or "timed out"
            )
            raise OutsideError(f"{self._name}: no credentials: {cause}", retry=False, denied=True) from None
        if not found.verify_ssl:
            tls = unverified(found.cert_file, found.key_file)
        return found, tls, access.namespace or namespace

    async def _load_kubeconfig(self, file: str, found: Any) -> str:
        """Returns the context's namespace."""
        kube_config = self._library.config.kube_config
        merged = kube_config.KubeConfigMerger(file).config
        if merged is None:
            raise FileNotFoundError(f"there is no kubeconfig at {file}")
        loader = kube_config.KubeConfigLoader(merged, self._access.context, config_base_path=None)
        context = loader.current_context["context"]
        user = merged["users"].get_with_name(context.get("user"), safe=True) if merged.safe_get("users") else None
        if user and (plugin := (user.safe_get("user") or {}).pop("exec", None)):
            cluster = merged["clusters"].get_with_name(context["cluster"])["cluster"].value
            user["user"].value.update(await exec_credentials(plugin, cluster, Path(user.path)))
        await loader.load_and_set(found)
        return str(context.get("namespace", "default"))

    async def request(self, method: str, group: str, resource: str, body: Mapping[str, Any] | None = None) -> Any:
        """On a namespaced resource. A PATCH is a merge patch."""
        failed = self._login and self._login.done() and (self._login.cancelled() or self._login.exception())
        if self._login is None or failed or time.monotonic() - self._login_at > _CREDENTIALS_SECONDS:
            self._login, self._login_at = asyncio.create_task(self._log_in()), time.monotonic()
        # Shielded, so that a slow credential plugin finishes even if this call gives up.
        found, tls, namespace = await asyncio.shield(self._login)
        headers = {"Content-Type": "application/merge-patch+json" if method == "PATCH" else "application/json"}
        if token := found.api_key.get("BearerToken"):
            headers["Authorization"] = token.strip()
        url = f"{found.host}/{'api' if group == 'v1' else 'apis'}/{group}/namespaces/{namespace}/{resource}"
        options = {"server_hostname": found.tls_server_name, "proxy": found.proxy}
        try:
            data = None if body is None else json.dumps(body)
            return await request_json(
                self._name, method, url, self._timeout_seconds, tls, headers, data=data, **options
            )
        except HttpError as error:
            if error.status == 401:
                self._login, error.retry = None, True
            raise
