import pytest

from microfuge.core.errors import SettingsError, StoreError
from microfuge.dataserver.storage.folder import DataFolder


def test_a_new_folder_is_marked_and_opens_again(tmp_path):
    path = tmp_path / "new" / "data"
    for _ in range(2):
        folder = DataFolder(path)
        assert folder.tenant("shop") == path / "tenants" / "shop"
        folder.close()
    assert (path / "FORMAT").read_text() == "microfuge-data 1\n"


def test_a_mount_point_or_an_interrupted_first_start_counts_as_empty(tmp_path):
    (tmp_path / "lost+found").mkdir()
    (tmp_path / "FORMAT.new").write_text("micro")
    DataFolder(tmp_path).close()


def test_a_foreign_folder_is_refused_and_left_alone(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(StoreError, match="not a MicroFuge data folder"):
        DataFolder(tmp_path)
    assert [entry.name for entry in tmp_path.iterdir()] == ["notes.txt"]


def test_a_file_is_refused(tmp_path):
    (tmp_path / "data").touch()
    with pytest.raises(StoreError, match="Not a directory"):
        DataFolder(tmp_path / "data")


def test_a_newer_version_is_refused_by_name(tmp_path):
    (tmp_path / "FORMAT").write_text("microfuge-data 2\n")
    with pytest.raises(StoreError, match="format version 2"):
        DataFolder(tmp_path)


@pytest.mark.parametrize("name", ["", ".", "..", "../x", "/x", "a/b", "a\0", "a\n", "x" * 65])
def test_a_tenant_name_cannot_leave_the_folder(tmp_path, name):
    with pytest.raises(SettingsError, match="tenant name"):
        DataFolder(tmp_path).tenant(name)
