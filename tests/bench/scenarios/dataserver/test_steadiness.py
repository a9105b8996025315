from types import SimpleNamespace

import pytest

from microfuge.bench.scenarios.dataserver.load import Done
from microfuge.bench.scenarios.dataserver.steadiness import steadiness


def readings(**lumps):
    """Each writer puts 1 KB for each reading, and compacts so many KB at every third."""
    return [
        SimpleNamespace(
            done=dict.fromkeys(lumps, Done(puts=number)),
            use={
                name: {
                    "compactions": len(sizes[: number // 3]),
                    "background_written_bytes": 1024 * sum(sizes[: number // 3]),
                }
                for name, sizes in lumps.items()
            },
        )
        for number in range(23)
    ]


def test_even_lumps_are_steady_wherever_the_readings_end():
    assert steadiness(readings(a=[9] * 7), ["a"]) == (7, 0)
    assert steadiness(readings(a=[9] * 7)[2:-3], ["a"]).steady


def test_one_writer_whose_compactions_still_grow_is_not_steady():
    found = steadiness(readings(a=[9] * 7, b=[1, 2, 3, 4, 5, 6, 7]), ["a", "b"])
    assert (found.steady, found.drift) == (False, pytest.approx(0.5))


def test_too_few_compactions_are_not_steady():
    found = steadiness(readings(a=[9] * 7, b=[9] * 4), ["a", "b"])
    assert (found.steady, str(found)) == (False, "No: 4 compactions")
