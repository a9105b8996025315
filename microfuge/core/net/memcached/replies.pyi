class BadReply(Exception): ...

class Reply:
    line: bytes
    """The first line, without its end. An error's is also without its `O` token."""
    code: bytes
    """The first word, such as `VA`, `STORED` or `SERVER_ERROR`."""
    key: bytes
    """Of a classic `VALUE` only."""
    value: bytes
    """The value, or the lines of stats that this reply ends, or empty."""
    flags: int
    """The item's client flags."""
    cas: int
    opaque: int
    """The number in the `O` token, or -1."""
    failed: bool
    """It is one of the three kinds of error."""
    hit: bool
    """It holds a value, and that is not a lease."""
    leased: bool
    """It holds the empty item that stands in while someone loads the key."""
    won: bool
    """`W`: this client is to load the key."""
    claimed: bool
    """`Z`: another client is to."""
    stale: bool
    """`X`."""
    knows_loaders: bool
    """`L`: the server has understood the request's `L` token."""

    def token(self, letter: bytes) -> bytes | None:
        """Return what follows the letter of a meta flag, or None if the flag is absent."""

class Parser:
    def feed(self, data: bytes) -> list[Reply]:
        """Return the replies that `data` completes, or raise `BadReply`."""
