"""Which reads make up one multi-get."""

import pytest

from microfuge.gateway.backend import Backend
from tests.support.binary import Opcode, ask, packet


@pytest.fixture
def batches(monkeypatch):
    """Each key's batch, as the backend was told it."""
    seen, submit = {}, Backend.submit

    def spy(backend, call):
        seen[call.key.decode()] = call.batch
        return submit(backend, call)

    monkeypatch.setattr(Backend, "submit", spy)
    return seen


def groups(batches):
    """Return the lone reads, then each batch."""
    numbers = sorted({0, *batches.values()})
    return ["".join(key for key in batches if batches[key] == number) for number in numbers]


async def test_the_reads_of_a_multi_get_share_a_number(gateway, batches):
    text, binary = await gateway()
    await text.ask(
        b"get a\r\nget b c\r\ngets d e f\r\nmg g v\r\nmg h v\r\n"
        b"mg i v q\r\nmg j v q\r\nmn \r\nmg k v q\r\nmg l v\r\nmg m v\r\n"
    )
    await text.replies()
    await ask(
        binary,
        packet(Opcode.GETKQ, b"n"),
        packet(Opcode.GETK, b"o"),
        packet(Opcode.GET, b"p"),
        packet(Opcode.GETQ, b"q"),
    )
    assert groups(batches) == ["aghmp", "bc", "def", "ij", "kl", "no", "q"]
