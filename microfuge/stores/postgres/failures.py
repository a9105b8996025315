"""Turns asyncpg's errors into ours. The server's message about a call may quote a key."""

import re

import asyncpg

from microfuge.core.errors import OutcomeUnknown, StoreBusy, StoreError
from microfuge.core.net.failures import describe

DRIVER_ERRORS = (
    OSError,
    asyncpg.PostgresError,
    asyncpg.InterfaceError,
    asyncpg.InternalClientError,
)

_TOO_MANY_CONNECTIONS = "53300"
# PgBouncer gives all of its errors one code.
_POOLER_IS_FULL = re.compile("no more connections allowed|query_wait_timeout")


class Refused(StoreError):
    """PostgreSQL answered with an error, and so undid the statement."""

    def __init__(self, error: asyncpg.PostgresError) -> None:
        name = type(error).__name__.removesuffix("Error")
        condition = re.sub("(?<=[a-z])(?=[A-Z])|(?<=SQL)", " ", name).lower()
        super().__init__(f"PostgreSQL refused: {condition} ({error.sqlstate})")
        self.sqlstate: str = error.sqlstate
        self.context: str = error.context or ""


def is_refusal(error: BaseException) -> bool:
    """Whether the session outlives the error. One that ends it may come after a commit."""
    return isinstance(error, asyncpg.PostgresError) and error.severity_en == "ERROR"


def of_call(error: Exception, server: str, *, write: bool) -> StoreError:
    """For a statement that may have been sent."""
    if isinstance(error, asyncpg.PostgresError) and is_refusal(error):
        return Refused(error)
    if _is_busy(error):
        return _busy(server)
    message = f"PostgreSQL at {server}: {describe(error)}"
    return OutcomeUnknown(f"{message}; the outcome is unknown") if write else StoreError(message)


def of_connecting(error: Exception, server: str) -> StoreError:
    """For a connection that could not be opened."""
    if _is_busy(error):
        return _busy(server)
    if isinstance(error, asyncpg.PostgresError) and error.severity:
        cause = message_of(error)
    elif isinstance(error, asyncpg.TargetServerAttributeNotMatched):
        cause = "no host matches target_session_attrs"
    elif isinstance(error, ConnectionError) and "rejected SSL" in str(error):
        cause = "it does not offer TLS"
    elif isinstance(error, asyncpg.ClientConfigurationError):
        cause = message_of(error)
    elif isinstance(error, ValueError) and not isinstance(error, OSError):
        cause = "the URL, or a PG variable, cannot be used"
    else:
        cause = describe(error)
    return StoreError(f"cannot connect to PostgreSQL at {server}: {cause}")


def message_of(error: Exception) -> str:
    """The first line of the error's own words. Only for an error that no key has a part in."""
    return str(error).partition("\n")[0]


def _is_busy(error: Exception) -> bool:
    if not isinstance(error, asyncpg.PostgresError):
        return False
    return error.sqlstate == _TOO_MANY_CONNECTIONS or bool(_POOLER_IS_FULL.search(str(error)))


def _busy(server: str) -> StoreBusy:
    return StoreBusy(f"PostgreSQL at {server} has too many connections")
