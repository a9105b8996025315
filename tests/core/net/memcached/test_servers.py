import pytest

from microfuge.core.deadlines import Defaults
from microfuge.core.net.memcached.servers import Servers


async def test_any_meta_command_gets_its_parsed_reply(cache, key):
    servers, deadline = Servers([cache.address]), Defaults(60).resolve()
    stored = await servers.meta(b"ms", key, b"F3 T600 c", b"v", deadline=deadline, timeout=60)
    found = await servers.meta(b"mg", key, b"v f c t", deadline=deadline)
    assert (found.code, found.value, found.flags, found.cas) == (b"VA", b"v", 3, stored.cas)
    assert 500 < int(found.token(b"t")) <= 600
    assert (await servers.meta(b"md", key, b"C%d" % (found.cas + 1))).code == b"EX"
    assert (await servers.meta(b"mg", key, b"v !")).failed
    assert (await servers.meta(b"mg", key)).code == b"HD"
    with pytest.raises(ValueError, match="without O, P or q"):
        servers.meta(b"mg", key, b"v q")
    await servers.close()
