"""Redis's errors in our own words, since its text may quote a key."""

import re

from redis import exceptions

from microfuge.core.net.failures import describe

TOO_MANY_CLIENTS = "it has too many clients"
READ_ONLY = "it is a read-only replica"
_OUT_OF_MEMORY = "it is out of memory"

# Error replies that Redis gives before it changes anything.
_REFUSALS: dict[type[Exception], str] = {
    exceptions.AuthenticationError: "the password is wrong or missing",
    exceptions.BusyLoadingError: "it is loading its data",
    exceptions.NoPermissionError: "the user lacks a permission",
    exceptions.OutOfMemoryError: _OUT_OF_MEMORY,
    exceptions.ReadOnlyError: READ_ONLY,
    exceptions.MasterDownError: "it is a replica that has lost its primary",
    exceptions.MovedError: "it is a cluster node, which needs redis+cluster://",
    exceptions.ClusterDownError: "the cluster is down",
    exceptions.TryAgainError: "the key's slot is moving",
}
# Redis 6 wraps a script's refusal in a general error. It refuses only a script's first write.
_CODE = re.compile(
    r"(?:Error running script .*?@user_script: ?\d+: -)?(BUSY|MISCONF|NOREPLICAS|OOM|READONLY)\b"
)


def refusal(error: Exception) -> str | None:
    """Say why Redis refused a command, if it surely did."""
    if "max number of clients" in str(error):
        return TOO_MANY_CLIENTS
    if "cluster support disabled" in str(error):
        return "it is not a cluster node"
    if "No such master" in str(error):
        return "it watches no primary of that name"
    if re.match(r"unknown command .SENTINEL.", str(error)):
        return "it is not a Sentinel"
    if code := _CODE.match(str(error)):
        return {"OOM": _OUT_OF_MEMORY, "READONLY": READ_ONLY}.get(code[1], code[1])
    return _REFUSALS.get(type(error))


def common_refusal(replies: list[object]) -> str | None:
    """Say why Redis refused the first of some commands, if it surely ran none of them."""
    if not isinstance(first := replies[0], Exception):
        return None
    is_whole = all(isinstance(each, Exception) and refusal(each) for each in replies)
    return refusal(first) if is_whole else None


def cause(error: Exception) -> str:
    if reason := refusal(error):
        return reason
    if isinstance(error, TimeoutError):
        return "it did not answer in time"
    if isinstance(error, exceptions.InvalidResponse):
        return "the reply is not in Redis's protocol"
    if isinstance(error, exceptions.ResponseError):
        return (
            "no such database" if "DB index" in str(error) else "it refused the connection set-up"
        )
    return describe(error)
