"""One probe of a datacenter's `health_url`."""

import aiohttp

from vsps.adapters.clients.secrets import tls_context
from vsps.inputs.config.schema import HealthChecks
from vsps.inputs.errors import InputError


async def failure_of(url: str, settings: HealthChecks) -> str | None:
    """None for a status below 400. The cause never repeats the URL, which may hold a token."""
    try:
        secure = url.lower().startswith("https")
        tls = tls_context(settings.ca_file, settings.cert_file, settings.key_file) if secure else None
        # A new connection each time, because an old one can outlive a server's ability to accept any.
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=settings.timeout_seconds)) as session,
            session.get(url, ssl=tls or True, allow_redirects=False) as response,
        ):
            return None if response.status < 400 else f"HTTP {response.status}"
    except TimeoutError:
        return f"no answer within {settings.timeout_seconds:g} s"
    except (aiohttp.ClientConnectorError, InputError) as error:
        return str(error)
    except (aiohttp.ClientError, ValueError) as error:
        return f"no valid HTTP answer ({type(error).__name__})"
