"""What the tests of a historian's exports share."""

import numpy as np
import pytest

from jaxcse.io.scans import read_series
from tests.scan_tables import NETWORK

TAGS = (
    "name,kind,bus,branch,side,sigma,unit\n"
    "S5.KV,vm,5,,,0.55,kV\n"
    "L2.MW,p,,2,from,2,MW\n"
    "L2.Q,q,,2,from,500,kvar\n"
)
WIDE = (
    "time,L2.MW,S5.KV,L2.Q\n"
    "2025-03-14 12:00:00,50.5,112.2,-1250\n"
    "2025-03-14 12:01:00,51,,2500.5\n"
    "2025-03-14 12:02:00,-7.25,111.1,0\n"
)
TIMES = "2025-03-14 12:00:00", "2025-03-14 12:01:00", "2025-03-14 12:02:00"
VALUE = np.array([[1.02, 0.505, -0.0125], [np.nan, 0.51, 0.025005], [1.01, -0.0725, 0]])
SIGMA = np.where(np.isnan(VALUE), np.inf, [0.005, 0.02, 0.005])


def long_rows(wide=WIDE):
    """The readings as (time, name, value), with all of one tag before the next."""
    (_, *names), *rows = (line.split(",") for line in wide.splitlines())
    return [(row[0], name, row[k]) for k, name in enumerate(names, 1) for row in rows if row[k]]


def table(header, rows):
    return "".join(f"{line}\n" for line in (header, *(",".join(map(str, row)) for row in rows)))


LONG = table("time,name,value", long_rows())


def assert_clean(found, times=TIMES):
    """That a series is the one in `WIDE`."""
    assert found[0] == times
    assert found[1].layout.name.tolist() == ["S5.KV", "L2.MW", "L2.Q"]
    np.testing.assert_allclose(found[1].value, VALUE, rtol=1e-14)
    np.testing.assert_allclose(found[1].sigma, SIGMA, rtol=1e-14)


@pytest.fixture
def read(tmp_path):
    """Reads an export that is given as text or bytes, with tags given as text or as they are."""

    def read(export, tags=TAGS, network=NETWORK, **options):
        (tmp_path / "export.csv").write_bytes(
            export.encode() if isinstance(export, str) else export
        )
        if isinstance(tags, str):
            (tmp_path / "tags.csv").write_text(tags, encoding="utf-8")
            tags = tmp_path / "tags.csv"
        return read_series(tmp_path / "export.csv", network, tags=tags, **options)

    return read
