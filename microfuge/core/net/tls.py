"""TLS contexts from PEM files, for servers and for those who dial them."""

import os
import ssl
from pathlib import Path
from typing import TYPE_CHECKING

from microfuge.core.errors import SettingsError

if TYPE_CHECKING:  # a client has no need of pydantic
    from microfuge.core.settings.schema import ServerSettings

TLS_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
"""The options of a URL that name the files of `client_tls`, in its order."""


def client_tls(
    where: str, authorities: str | None, certificate: str | None, key: str | None
) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=authorities)
        if certificate or key:
            context.load_cert_chain(certificate or "", key, password="")
    except (OSError, ValueError):
        raise SettingsError(f"a file in {where} is not readable PEM") from None
    return context


def server_tls(settings: "ServerSettings") -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion["TLSv" + settings.tls_min_version.replace(".", "_")]
    # A client that only writes never reads its session tickets. Closing over unread bytes resets
    # the connection, and its kernel then drops the writes that it has yet to send.
    context.num_tickets = 0
    files = filter(None, (settings.tls_cert, settings.tls_key, settings.tls_client_ca))
    if unreadable := [file for file in files if not os.access(file, os.R_OK)]:
        raise SettingsError(f"{unreadable[0]}: missing or unreadable")
    try:
        # With no password given, OpenSSL would stop to ask the terminal for one.
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError:
        raise SettingsError(
            f"{settings.tls_cert}: not a PEM certificate with a matching, unencrypted key"
        ) from None
    if settings.tls_client_ca is not None:
        _trust(context, settings.tls_client_ca)
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def scheduler_tls(authorities: Path | None) -> ssl.SSLContext | None:
    """A gateway dials its schedulers with TLS only if it is told whom to trust."""
    if authorities is None:
        return None
    _trust(context := ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), authorities)
    return context


def _trust(context: ssl.SSLContext, authorities: Path) -> None:
    try:
        context.load_verify_locations(authorities)
    except OSError:
        raise SettingsError(f"{authorities}: not a readable file of PEM certificates") from None
