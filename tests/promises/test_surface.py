"""Programs keep working. Lines are only ever added to surface.txt."""

from tests.promises.surface import pinned, surface


def widens(new, old):
    """Whether a signature only adds keyword arguments that have defaults."""
    (head, star, keywords), (old_head, _, old_keywords) = (x.partition("*, ") for x in (new, old))
    now, before = (set(each.removesuffix(")").split(", ")) for each in (keywords, old_keywords))
    return bool(star) and head == old_head and before <= now and all("=" in x for x in now - before)


def test_nothing_public_has_gone_or_changed():
    current = surface()
    changed = pinned() - current
    assert sorted(old for old in changed if not any(widens(new, old) for new in current)) == []


def test_only_optional_keywords_widen_a_signature():
    old = "f(a, *, b=1)"
    assert widens("f(a, *, c=None, b=1)", old)
    assert not any(widens(new, old) for new in ("f(a, *, b=1, c)", "f(a, *, b=2)", "f(z, *, b=1)"))


def test_nothing_has_become_public_by_accident():
    assert sorted(surface() - pinned()) == [], (
        "if it is meant, run python -m tests.promises.surface"
    )
