import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from microfuge.clients import Record, open_store
from microfuge.core.errors import SettingsError


@pytest.mark.parametrize(
    ("url", "node"),
    [
        ("postgresql://shop:secret@db/shop", "db:5432/shop"),
        ("POSTGRES://db:6432/shop?sslmode=require&keepalives=1", "db:6432/shop"),
        ("postgresql://a,[::1]:5433/shop?target_session_attrs=primary", "a:5432,[::1]:5433/shop"),
        ("postgresql://%2Frun%2Fpostgresql/shop", "/run/postgresql:5432/shop"),
        ("postgresql://?host=a,b&port=1,2&dbname=shop&password=secret", "a:1,b:2/shop"),
        ("postgresql://", "localhost:5432/"),
    ],
)
def test_libpqs_forms_name_a_node_with_no_secret(url, node, monkeypatch):
    for variable in ("PGHOST", "PGPORT", "PGDATABASE"):
        monkeypatch.delenv(variable, raising=False)
    assert open_store(url).node(b"") == f"postgresql://{node}"


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ("me:secret/x@db/shop", "percent-encode"),
        ("me:secret@x@db/shop", "percent-encode"),
        ("me:secret", "bad host or port"),
        ("db:70000", "bad host or port"),
        ("db?secret=1", "no options but"),
        ("db?sslmode=secret", "sslmode must be one of"),
        ("db?sslrootcert=/secret", "cannot read the file"),
        ("db?max_connections=0", "from 1 to 512"),
        ("db?user=a&user=b", "twice"),
        ("db?channel_binding=require", "not supported"),
    ],
)
def test_a_bad_url_is_refused_before_any_connection(rest, cause, fails):
    with fails(cause, SettingsError):
        open_store(f"postgresql://{rest}")


@given(st.lists(st.sampled_from([*":/?@&=,%[]1a", "host", "port", "max_connections"])))
def test_any_url_is_taken_or_refused_in_our_own_words(parts):
    with contextlib.suppress(SettingsError):
        assert open_store("postgresql://" + "".join(parts)).node(b"").startswith("postgresql://")


async def test_a_unix_socket_and_session_settings_come_from_the_url(postgres):
    url = f"postgresql:///postgres?host={postgres.folder}&port={postgres.port}&user=postgres"
    store = open_store(f"{url}&options=-c%20work_mem%3D5MB")
    async with store.with_queries({"": "select current_setting($1)"}):
        assert await store.get(b"work_mem") == Record(b"5MB")
        assert await store.get(b"application_name") == Record(b"microfuge")
