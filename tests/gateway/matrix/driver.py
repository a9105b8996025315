"""Drives the Python client that the first argument names. test_matrix.py describes the calls."""

import asyncio
import json
import sys

import aiomcache
import bmemcached
import emcache
import memcache
import pylibmc
import pymemcache

TIMEOUT = float(sys.argv[2])
run = asyncio.Runner().run


def text(value):
    return value.decode() if isinstance(value, bytes) else value


class Plain:
    """The blocking clients have much the same methods."""

    def __init__(self, client):
        self.client = client

    def get(self, key):
        return text(self.client.get(key))

    def get_many(self, *keys):
        return {key: text(value) for key, value in self.client.get_multi(list(keys)).items()}

    def set(self, key, value):
        return bool(self.client.set(key, value.encode()))

    def set_many(self, value, *keys):
        self.client.set_multi(dict.fromkeys(keys, value.encode()))

    def swap(self, key, value):
        _, token = self.client.gets(key)
        return bool(self.client.cas(key, value.encode(), token))


class PythonMemcached(Plain):
    def swap(self, key, value):
        self.client.gets(key)
        return bool(self.client.cas(key, value.encode()))


class Aiomcache:
    def __init__(self, port):
        self.client = aiomcache.Client("127.0.0.1", port, pool_size=1)

    def get(self, key):
        return text(self.wait(self.client.get(key.encode())))

    def get_many(self, *keys):
        values = self.wait(self.client.multi_get(*map(str.encode, keys)))
        return {key: text(value) for key, value in zip(keys, values, strict=True) if value}

    def set(self, key, value):
        return self.wait(self.client.set(key.encode(), value.encode()))

    def set_many(self, value, *keys):
        for key in keys:
            self.set(key, value)

    def swap(self, key, value):
        _, token = self.wait(self.client.gets(key.encode()))
        return self.wait(self.client.cas(key.encode(), value.encode(), token))

    def wait(self, call):
        return run(asyncio.wait_for(call, TIMEOUT))


class Emcache:
    def __init__(self, port):
        address = emcache.MemcachedHostAddress("127.0.0.1", port)
        self.client = run(emcache.create_client([address], timeout=TIMEOUT, max_connections=1))

    def get(self, key):
        item = run(self.client.get(key.encode()))
        return item and text(item.value)

    def get_many(self, *keys):
        items = run(self.client.get_many([key.encode() for key in keys]))
        return {text(key): text(item.value) for key, item in items.items()}

    def set(self, key, value):
        run(self.client.set(key.encode(), value.encode()))
        return True

    def set_many(self, value, *keys):
        for key in keys:
            run(self.client.set(key.encode(), value.encode(), noreply=True))

    def swap(self, key, value):
        item = run(self.client.gets(key.encode()))
        run(self.client.cas(key.encode(), value.encode(), item.cas))
        return True


def connect(name, port):
    place = f"127.0.0.1:{port}"
    match name:
        case "pymemcache":
            return Plain(pymemcache.Client(place, timeout=TIMEOUT, default_noreply=False))
        case "python-memcached":
            return PythonMemcached(memcache.Client([place], socket_timeout=TIMEOUT, cache_cas=True))
        case "pylibmc" | "pylibmc-binary":
            behaviors = {"cas": True, "tcp_nodelay": True, "_poll_timeout": int(TIMEOUT * 1000)}
            return Plain(pylibmc.Client([place], binary="binary" in name, behaviors=behaviors))
        case "bmemcached":
            return Plain(bmemcached.Client([place], socket_timeout=TIMEOUT))
    return {"aiomcache": Aiomcache, "emcache": Emcache}[name](port)


for line in sys.stdin:
    call, *arguments = line.split()
    try:
        if call == "connect":
            client, answer = connect(sys.argv[1], int(arguments[0])), None
        else:
            answer = getattr(client, call)(*arguments)
    except Exception as error:
        print(repr(error), file=sys.stderr)
        answer = "error"
    print(json.dumps(answer), flush=True)
