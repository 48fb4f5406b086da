"""Secrets and TLS files named in the config."""

import os
import ssl
from functools import lru_cache
from pathlib import Path

from vsps.inputs.errors import InputError
from vsps.inputs.text import read_text


def read_secret(path: Path) -> str:
    """Read at each use, so that a rotated secret needs no restart."""
    return read_text(path, most_megabytes=1).strip("\n")


def tls_context(ca_file: Path | None, cert_file: Path | None = None, key_file: Path | None = None) -> ssl.SSLContext:
    """For a client. Call it at each use: it is made anew once a file has changed."""
    return _context(ssl.Purpose.SERVER_AUTH, ca_file, cert_file, key_file, changed_at(ca_file, cert_file, key_file))


def server_tls_context(cert_file: Path | None, key_file: Path | None, ca_file: Path | None) -> ssl.SSLContext | None:
    """With `ca_file`, a client needs a certificate."""
    files = ca_file, cert_file, key_file
    return _context(ssl.Purpose.CLIENT_AUTH, *files, changed_at(*files)) if cert_file else None


def unverified(cert_file: Path | None, key_file: Path | None) -> ssl.SSLContext:
    """For a kubeconfig that asks for it. The contexts above are shared, and must not be changed."""
    context = _context.__wrapped__(ssl.Purpose.SERVER_AUTH, None, cert_file, key_file, None)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def changed_at(*paths: Path | None) -> tuple[int, ...]:
    return tuple(os.stat(path).st_mtime_ns if path and os.path.exists(path) else 0 for path in paths)


@lru_cache(maxsize=256)
def _context(
    purpose: ssl.Purpose, ca_file: Path | None, cert_file: Path | None, key_file: Path | None, version: object
) -> ssl.SSLContext:
    reading = ca_file
    try:
        context = ssl.create_default_context(purpose, cafile=ca_file)
        if reading := cert_file:
            context.load_cert_chain(cert_file, key_file, password="")
    except OSError as error:
        raise InputError(f"{reading}: cannot be used for TLS: {error}") from None
    if ca_file:
        context.verify_mode = ssl.CERT_REQUIRED
        # Python 3.13 demands extensions that private authorities, such as those of older EKS clusters, lack.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
