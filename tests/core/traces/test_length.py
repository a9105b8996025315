import gzip
import lzma
from random import Random

import pytest

from microfuge.core.traces.length import is_longer


def lines_in(data):
    return data.count(b"\n")


def test_a_sample_puts_a_plain_file_on_the_right_side_of_the_limit(tmp_path):
    # Its rows grow longer, so its start alone would mislead.
    (path := tmp_path / "t").write_bytes(b"".join(b"%*d\n" % (n, 0) * 5000 for n in range(1, 101)))
    assert is_longer(path, 490_000, lines_in) and not is_longer(path, 500_000, lines_in)


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress])
def test_a_tightly_packed_file_is_not_misjudged_by_what_was_read_ahead(tmp_path, pack):
    (path := tmp_path / "t").write_bytes(pack(b"100,4096\n" * 100_000) * 51)
    assert is_longer(path, 5_000_000, lines_in) and not is_longer(path, 5_100_000, lines_in)


def test_a_packed_file_far_from_the_limit_is_judged_by_its_start(tmp_path):
    (path := tmp_path / "t").write_bytes(gzip.compress(Random(0).randbytes(256_000), 1) * 40)
    seen = []

    def counting(data):
        seen.append(len(data))
        return lines_in(data)

    assert is_longer(path, 15_000, counting) and not is_longer(path, 100_000, counting)
    assert sum(seen) < path.stat().st_size / 2
