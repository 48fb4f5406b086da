"""Secrets and TLS files named in the config."""

import ssl
from pathlib import Path

from vsps.inputs.errors import InputError
from vsps.inputs.text import read_text


def read_secret(path: Path) -> str:
    """Read at each use, so that a rotated secret needs no restart."""
    return read_text(path, most_megabytes=1).strip("\n")


def tls_context(ca_file: Path | None, cert_file: Path | None = None, key_file: Path | None = None) -> ssl.SSLContext:
    reading = ca_file
    try:
        context = ssl.create_default_context(cafile=ca_file)
        if reading := cert_file:
            context.load_cert_chain(cert_file, key_file, password="")
    except OSError as error:
        raise InputError(f"{reading}: cannot be used for TLS: {error}") from None
    return context
