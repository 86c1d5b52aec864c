"""Parts of a scan, and scans joined."""

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse import Measurements
from jaxcse.measurements.kinds import Kind
from tests import support

CASE, TRUTH, SCAN = support.network("case14"), support.truth("case14"), support.every_kind()
ORDER = np.random.default_rng(0).permutation(len(SCAN))


def residuals(scan):
    return support.dense_residuals(CASE, scan)(TRUTH)


def test_rows_keep_their_meaning_and_their_numbers_in_any_order():
    shuffled = SCAN.select(ORDER)
    np.testing.assert_allclose(residuals(shuffled), residuals(SCAN)[ORDER], atol=1e-12)
    assert shuffled.layout.line.tolist() == (ORDER + 1).tolist()
    assert shuffled.select(np.argsort(ORDER)).layout == SCAN.layout


@pytest.mark.parametrize("rows", [[-3, -2, -1], slice(-3, None), np.arange(72) > 68])
def test_rows_are_read_as_numpy_reads_them(rows):
    assert SCAN.select(rows).value.tolist() == SCAN.value.tolist()[-3:]


def test_half_a_phasor_stands_alone_until_it_is_joined_to_the_other():
    is_angle = np.isin(SCAN.layout.kind, (Kind.VA, Kind.IA))
    parts = [SCAN.select(mask) for mask in (is_angle, [], ~is_angle)]
    assert (SCAN.layout.partner >= 0).sum() == 4
    assert all((part.layout.partner == -1).all() for part in parts)
    whole = Measurements.concatenate(parts)
    assert whole.select(np.argsort(whole.layout.line)).layout == SCAN.layout


def test_a_scan_joined_to_itself_keeps_each_phasor_and_can_be_written(tmp_path):
    twice = Measurements.concatenate([SCAN, SCAN.replace(sigma=2 * np.asarray(SCAN.sigma))])
    assert twice.layout.line.tolist() == list(range(1, 145))
    assert np.array_equal(twice.layout.partner[72:] >= 72, SCAN.layout.partner >= 0)
    jaxcse.write_measurements(tmp_path / "scan.csv", twice, CASE)
    read = jaxcse.read_measurements(tmp_path / "scan.csv", CASE)
    np.testing.assert_allclose(residuals(read), residuals(twice), atol=1e-9)


def test_custom_functions_keep_their_sites_and_parameters():
    def scaled(u, gain):
        return gain * u[0]

    own = SCAN.select([]).with_function(
        CASE, scaled, buses=[[2], [5], [9]], parameters=[2.0, 3.0, 4.0], value=0, sigma=1
    )
    scan = Measurements.concatenate([SCAN, own, own]).select([77, 0, 72, 80, 81])
    read = jaxcse.simulate(CASE, None, scan, voltage=TRUTH).value
    expected = 4 * TRUTH[8].imag, 2 * TRUTH[1].real, 3 * TRUTH[4].real, 3 * TRUTH[4].imag
    np.testing.assert_allclose(np.delete(np.asarray(read), 1), expected)
    assert scan.select([1]).parameters == ()


def test_batches_and_traced_numbers():
    values = np.arange(2.0 * len(SCAN)).reshape(2, -1)

    def rearranged(value):
        return Measurements.concatenate([SCAN.replace(value=value).select([4, 1]), SCAN]).value

    expected = np.hstack([values[:, [4, 1]], np.tile(np.asarray(SCAN.value), (2, 1))])
    np.testing.assert_array_equal(rearranged(values), expected)
    np.testing.assert_array_equal(jax.jit(jax.vmap(rearranged))(values), expected)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([0, 72, -73], "72 rows has no position 72, -73"),
        ([3, -69], "position 3 is given more than once"),
        ([True, False], "a mask needs 72 entries, but has 2"),
        *((rows, "whole numbers") for rows in ([0.5], "vm", [[1]], [[1], [2, 3]], None)),
    ],
)
def test_wrong_rows_are_named(rows, words):
    with pytest.raises(jaxcse.InputError, match=words):
        SCAN.select(rows)


def test_wrong_scans_are_named():
    other = Measurements.from_arrays(support.network("case30"), kind="vm", bus=1, value=1, sigma=1)
    batches = [SCAN.replace(value=np.zeros((count, 72))) for count in (2, 3)]
    for scans, words in [
        ([], "one scan or more"),
        (SCAN, "must be a list"),
        ([SCAN, CASE], r"scans\[1\] must be a Measurements"),
        ([SCAN, SCAN, other], r"scans\[2\] was made for another network"),
        (batches, r"batches of shapes \(2,\), \(3,\)"),
    ]:
        with pytest.raises(jaxcse.InputError, match=words):
            Measurements.concatenate(scans)


def test_a_scan_of_no_rows_cannot_be_estimated():
    with pytest.raises(jaxcse.InputError, match="The scan has no readings"):
        jaxcse.estimate(CASE, SCAN.select([]))


def test_a_scan_says_what_each_row_is():
    case = jaxcse.Network.from_arrays(bus_ids=["a", "b"], from_bus="a", to_bus="b", r=0, x=0.1)
    columns = {"kind": ["vm", "q"], "bus": ["a", None], "branch": [None, 1], "side": [None, "to"]}
    labels = {"device": ["rtu", ""], "name": ["", "feed"]}
    scan = Measurements.from_arrays(case, **columns, **labels, value=[1, 30], sigma=[0.01, 2])
    scan = scan.with_function(case, lambda u: abs(u[0]), buses=["b"], value=1, sigma=1, name="own")
    assert scan.kind.tolist() == ["vm", "q", "custom"] and scan.bus.tolist() == ["a", "b", None]
    assert scan.branch.tolist() == [None, 1, None] and scan.device.tolist() == ["rtu", "", ""]
    assert scan.name.tolist() == ["", "feed", "own"]
    frame = scan.to_frame(case)
    assert frame.value.tolist() == [1, 30, 1] and frame.unit.tolist() == ["pu", "Mvar", "pu"]


def test_a_scans_frame_reads_back():
    case, scan = support.network("case14"), support.every_kind()
    again = Measurements.from_frame(scan.to_frame(case), case)
    assert again.layout.structure == scan.layout.structure
    np.testing.assert_allclose([again.value, again.sigma], [scan.value, scan.sigma], rtol=1e-15)
    with pytest.raises(jaxcse.InputError, match="another network"):
        scan.to_frame(support.network("case30"))
    with pytest.raises(jaxcse.InputError, match="takes one scan"):
        scan.replace(value=np.ones((2, len(scan)))).to_frame(case)
