"""Where a broker is, and how to be let in."""

import os
import re
import ssl
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

from streamauction.errors import StreamAuctionError
from streamauction.messages.streams import DEFAULT_PREFIX

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "kafka": 9092, "kafkas": 9093}
_PASSWORD_VARIABLE = "STREAMAUCTION_PASSWORD"


@dataclass(frozen=True)
class BrokerSettings:
    """`url` is mqtt://, mqtts://, kafka:// or kafkas://, and Kafka may list several hosts.

    With a `username` and no `password`, the password is read from `password_file` or else from
    the environment variable STREAMAUCTION_PASSWORD.
    """

    url: str
    _: KW_ONLY
    prefix: str = DEFAULT_PREFIX
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    mqtt_version: Literal["auto", "5", "3.1.1"] = "auto"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"

    def __post_init__(self) -> None:
        if "@" in self.url:
            # The URL is not repeated here, as it may hold a password.
            raise StreamAuctionError(
                f"keep credentials out of the broker's URL: use --username and {_PASSWORD_VARIABLE}"
            )
        hosts_of(self)
        if not re.fullmatch(r"[\w.-]+(/[\w.-]+)*", self.prefix, re.ASCII) or len(self.prefix) > 128:
            raise StreamAuctionError(
                f"the prefix {self.prefix!r} may hold only up to 128 letters, digits and . _ - /"
            )


def scheme_of(settings: BrokerSettings) -> str:
    scheme = settings.url.partition("://")[0].lower()
    if scheme not in _DEFAULT_PORTS:
        schemes = ", ".join(f"{name}://" for name in _DEFAULT_PORTS)
        raise StreamAuctionError(f"the broker's URL must start with one of {schemes}")
    return scheme


def hosts_of(settings: BrokerSettings) -> list[tuple[str, int]]:
    default_port = _DEFAULT_PORTS[scheme_of(settings)]
    hosts = []
    for address in settings.url.partition("://")[2].rstrip("/").split(","):
        try:
            parts = urlsplit(f"//{address}")
            if not parts.hostname or parts.netloc != address:
                raise ValueError
            parts.hostname.encode("idna")
            hosts.append((parts.hostname, parts.port or default_port))
        except ValueError:
            raise StreamAuctionError("the broker's URL must be SCHEME://HOST:PORT") from None
    return hosts


def password_of(settings: BrokerSettings) -> str | None:
    if settings.username is None:
        return None
    if settings.password is not None:
        return settings.password
    if settings.password_file is None:
        return os.environ.get(_PASSWORD_VARIABLE)
    try:
        return Path(settings.password_file).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise StreamAuctionError(f"{settings.password_file}: is not UTF-8") from None


def tls_context_of(settings: BrokerSettings) -> ssl.SSLContext | None:
    """Naming a certificate turns TLS on, so that none is ever silently ignored."""
    files = [path for path in (settings.ca_file, settings.cert_file, settings.key_file) if path]
    if not files and not scheme_of(settings).endswith("s"):
        return None
    if settings.key_file and not settings.cert_file:
        raise StreamAuctionError("--key-file needs --cert-file")
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        # From Python 3.13 it would refuse an authority that does not state its key usage.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if settings.cert_file:
            context.load_cert_chain(settings.cert_file, settings.key_file, password=lambda: b"")
    except OSError as error:
        names = ", ".join(map(str, files))
        raise StreamAuctionError(f"cannot load the TLS files {names}: {error}") from None
    return context
