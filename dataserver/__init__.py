"""The bundled LevelDB store.

`storage` holds records, `server` shares them among tenants by `policy`, and `cluster` replicates
them. Start with `server/node.py`.
"""

from importlib import import_module

from microfuge.core.errors import StoreError


def require_plyvel() -> None:
    try:
        import_module("plyvel")
    except ImportError as error:
        raise StoreError(
            "the LevelDB store needs plyvel: install LevelDB's headers (libleveldb-dev on"
            " Debian), then pip install 'microfuge[leveldb]'"
        ) from error
