import logging
import tomllib

import pytest

from microfuge import SettingsError
from microfuge.core import logs
from microfuge.core.profile_file import load_profile
from microfuge.core.settings.file import load_settings


def refusal(path, text, load=load_settings):
    path.write_text(text)
    with pytest.raises(SettingsError) as caught:
        load(path)
    return str(caught.value).removeprefix(f"{path}").removeprefix(": ")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[tenants.a.deadlines]\n" + "".join(f'p{n} = "1s"\n' for n in range(257)),
            "tenants.a.deadlines: may have at most 256 entries",
        ),
        ("server.backlog = 0", "server.backlog: must be at least 1"),
        ("server.backlog = 2_000_000", "server.backlog: must be at most 1,000,000"),
        ("server.backlog = '5'", "server.backlog: must be a whole number, with no quotes"),
        ("server.tls_cert = 5", "server.tls_cert: must be a path, in quotes"),
        ("cache.flush_all = 'no'", "cache.flush_all: must be true or false, with no quotes"),
        ("log.format = 'xml'", "log.format: must be 'plain' or 'json'"),
        ("tenants.a.buckets = [{rate = 1}]", "tenants.a.buckets.0.burst: is required"),
        (f"[server]\nbacklog = {'9' * 5000}", "server.backlog: the number is too large"),
        (f"cache.memory = 0x{'f' * 5000}", "cache.memory: the number is too large"),
        (f"server.listen = [-{'9_' * 5000}9]", "server.listen.0: the number is too large"),
    ],
    ids=lambda _: "",
)
def test_a_refusal_names_the_setting_in_plain_words(tmp_path, text, message):
    assert refusal(tmp_path / "s.toml", text) == message


def test_many_digits_are_fine_as_text(tmp_path):
    (tmp_path / "s.toml").write_text(f"admin.token = '{'9' * 200}'")
    assert load_settings(tmp_path / "s.toml").admin.secret == b"9" * 200


def test_a_profile_is_refused_in_the_same_words(tmp_path):
    message = refusal(tmp_path / "p.json", '{"version": 1, "read": {}}', load_profile)
    assert message.endswith("read: needs at least one entry")


@pytest.mark.parametrize(
    ("start", "line"),
    [("", "[tenants.t{}]"), ("", 'tenants."t.{}".weight = 1'), ("[tenants]\n", "t{} = {{}}")],
)
def test_too_many_tenants_are_refused_before_the_file_is_parsed(tmp_path, monkeypatch, start, line):
    monkeypatch.setattr(tomllib, "loads", None)
    text = start + "\n".join(map(line.format, range(10_001)))
    assert refusal(tmp_path / "s.toml", text) == "there are more than 10000 tenants"


def test_no_text_starts_a_line_of_the_plain_log():
    forged = "s\n2026 ERROR forged\r\x1b[2K\u2028x"
    error = (ValueError, ValueError(forged), None)
    record = logging.LogRecord("microfuge", logging.INFO, "file", 1, "at %s", (forged,), error)
    first, *others = logs.PlainLines().format(record).splitlines()
    assert first.endswith(r" INFO at s\n2026 ERROR forged\r\x1b[2K\u2028x")
    assert len(others) == 2 and all(line.startswith("  ") for line in others)
