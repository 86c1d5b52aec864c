"""The small form of the GPU's benchmark, on whatever device is at hand."""

import numpy as np
import pytest

from benchmarks import gpu


@pytest.mark.slow
def test_the_back_ends_agree_and_both_are_timed(capsys):
    assert gpu.main(["--small"]) == 0
    printed = capsys.readouterr().out
    assert printed.count("agrees") == len(gpu.TOLERANCES)
    assert printed.count("a scan") == 2 * len(gpu.SMALL.sizes)


def test_a_difference_or_a_lost_nan_is_seen():
    kernel = {"a": np.array([2.0, np.nan]), "b": np.array([2.0, np.nan])}
    ours = {"a": np.array([2.5, np.nan]), "b": np.array([2.0, 1.0])}
    assert gpu.differences(ours, kernel) == {"a": 0.25, "b": np.inf}
