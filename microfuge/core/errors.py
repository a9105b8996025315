"""The errors that MicroFuge raises on purpose. Each message is one line and holds no secret."""


class MicroFugeError(Exception):
    """The base of every error here."""


class SettingsError(MicroFugeError):
    """A flag, setting, file or store URL cannot be used as given."""


class Rejected(MicroFugeError):
    """The scheduler refused a request. The store never saw it."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


class StoreError(MicroFugeError):
    """The store failed, refused or did not answer."""


class StoreBusy(StoreError):
    """The store asked us to slow down; nothing changed."""

    def __init__(self, message: str, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.retry_after = retry_after
        """The seconds for which it asked to be left alone, if it said."""


class OutcomeUnknown(StoreError):
    """A write was sent and not confirmed: the store may or may not have applied it."""
