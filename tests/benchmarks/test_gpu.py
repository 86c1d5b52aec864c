"""The small form of the GPU's benchmark, on whatever device is at hand."""

import numpy as np
import pytest

from benchmarks import gpu, h100


@pytest.mark.slow
def test_the_back_ends_agree_and_both_are_timed(capsys):
    assert gpu.main(["--small"]) == 0
    printed = capsys.readouterr().out
    assert printed.count("agrees") == len(gpu.TOLERANCES)
    assert printed.count("a scan") == 2 * (len(gpu.SMALL.sizes) + 1)


def test_a_difference_or_a_lost_nan_is_seen():
    kernel = {"a": np.array([2.0, np.nan]), "b": np.array([2.0, np.nan])}
    ours = {"a": np.array([2.5, np.nan]), "b": np.array([2.0, 1.0])}
    assert gpu.differences(ours, kernel) == {"a": 0.25, "b": np.inf}


PROGRAM = """
%fused (p: f64[]) -> f64[] {
  %c = f64[] copy(%p)
}
%wave (p: f64[]) -> f64[] {
  %a = f64[] fusion(%p), calls=%fused
  %b = f64[] custom-call(%a)
}
%wave.1 (p: f64[]) -> pred[] {
  %a = pred[] fusion(%p), calls=%fused
}
%step (p: f64[]) -> f64[] {
  %w = f64[] while(%p), condition=%wave.1, body=%wave, config={"known_trip_count":{"n":"10"}}
  %c = f64[] conditional(%w), branch_computations={%wave}
}
ENTRY %main (p: f64[]) -> f64[] {
  %w = f64[] while(%p), condition=%wave.1, body=%step, config={"known_trip_count":{"n":"3"}}
  %v = f64[] while(%w), condition=%wave.1, body=%wave
  %c = f64[] conditional(%v), branch_computations={%wave, %wave.1}
}
"""


def test_launches_count_every_branch_and_every_fixed_turn():
    assert h100.launches(PROGRAM) == (1 + 3 * (1 + 10 * 2) + 2) + (1 + 2) + (2 + 1)
