"""`identify_phases`, on a street whose houses OpenDSS has on other phases than the script."""

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse.analysis.identification.phase_search import PhaseSearch
from tests import support
from tests.analysis import feeders
from tests.feeders.circuits import TAIL

pytestmark = pytest.mark.slow

MOVED = {2: 1, 5: 2, 9: 2}  # The script has these houses on the nodes 3, 3 and 1.
RIGHT = {"h2.3": "a", "h5.3": "b", "h9.1": "b"}


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    return feeders.load(tmp_path_factory.mktemp("street"), feeders.street(False))


def named(found):
    return {suspect.element: suspect.value for suspect in found.suspects}


@pytest.mark.parametrize("neutral", [False, True])
def test_each_wrong_customer_is_named_and_the_feeder_is_mended(tmp_path, neutral):
    feeder, path = feeders.load(tmp_path, feeders.street(neutral))
    scans = feeders.street_scans(feeder, path, MOVED, 12, neutral)
    found = jaxcse.identify_phases(jaxcse.Estimator(feeder, scans[0]), scans)
    assert named(found) == RIGHT and not any(suspect.rivals for suspect in found.suspects)
    assert str(found).startswith("The customer at bus h2 seems to be on phase a, not c.\n")

    # The script with the right phases must give the same estimates.
    back = ".4" * neutral
    edits = "".join(f"edit load.h{k} bus1=h{k}.{node}{back}\n" for k, node in MOVED.items())
    right, mended = feeders.load(tmp_path, feeders.street(neutral) + edits)[0], found.measurements
    estimators = [jaxcse.Estimator(each, mended[0]) for each in (right, found.network)]
    np.testing.assert_allclose(*(abs(each(mended[3]).voltage) for each in estimators), atol=1e-4)
    objective = sum(float(estimators[1](scan).objective) for scan in mended)
    np.testing.assert_allclose(found.objective, objective)
    assert found.objective < 1.4 * found.degrees_of_freedom < found.initial_objective / 10


def test_of_two_namings_that_fit_alike_the_one_with_fewer_suspects_is_taken(tmp_path):
    """This feeder is symmetrical, so all its meters could as well be one phase further on."""
    even = "".join(
        f"edit line.{name} r1=0.3 x1=0.4 r0=0.5 x0=1.2 c1=0 c0=0 units=km length={km}\n"
        for name, km in [("trunk", 2.5), *((f"l{k}", 0.04) for k in range(1, 10))]
    )
    stiff = "edit vsource.source mvasc3=1e6 mvasc1=1e6\n"
    feeder, path = feeders.load(tmp_path, feeders.street(False) + even + stiff)
    scans = feeders.street_scans(feeder, path, {5: 2}, 6)
    search = PhaseSearch(jaxcse.Estimator(feeder, scans[0]), scans, 0.01)
    truth = search.run(search.as_given())[0]
    start = search._changed(truth, list(search.wirings.renamed(search._present(truth)))[3])
    assert len(start.chosen) >= 10 and abs(start.loss - truth.loss) < 0.1
    assert search.run(start)[0].chosen == truth.chosen and len(truth.chosen) == 1


def test_a_batch_with_nothing_wrong_has_no_suspect_and_a_blind_scan_is_left_out(street):
    scans = feeders.street_scans(*street, {}, 6)
    value = np.array([scan.value for scan in scans])
    value[2, 3:] = value[4, -1] = np.nan
    batch = scans[0].replace(value=value)
    found = jaxcse.identify_phases(jaxcse.Estimator(street[0], scans[0]), batch)
    assert found.suspects == ()
    assert found.used.tolist() == [True, True, False, True, True, True]
    assert found.measurements.value.shape == value.shape
    assert str(found).startswith("No wrong phase stands out in 5 scans.")
    assert repr(found).startswith("Phasing(0 suspects from 5 scans")


def test_the_powers_alone_tell_a_phase_if_the_source_is_metered_well(street):
    scans = feeders.street_scans(*street, {5: 2}, 12)
    is_of_house = scans[0].layout.unit == "V"
    is_of_house[:3] = False
    scans = [scan.select(~is_of_house) for scan in scans]
    estimator = jaxcse.Estimator(street[0], scans[0], loss="huber")
    assert named(jaxcse.identify_phases(estimator, scans)) == {"h5.3": "b"}


def test_a_phase_that_fits_as_well_is_a_rival(tmp_path):
    """Only phase a has loads, so phases b and c have nearly one voltage."""
    loads = "new load.big bus1=h9.1 phases=1 kv=0.23 kw=20\n"
    lines = [line for line in feeders.street(False).splitlines(True) if "load.h" not in line]
    idle = "new load.idle bus1=h8.1 phases=1 kv=0.23 kw=0.01\n"
    feeder, _ = feeders.load(tmp_path, "".join(lines) + loads + idle)
    scan = jaxcse.simulate(feeder, None, "injections")
    vm = abs(np.asarray(jaxcse.power_flow(feeder)))
    own = scan.layout.index == feeder.bus_ids.index("h8.1")
    row = np.flatnonzero(own)[-1]
    between = np.mean([vm[feeder.bus_ids.index(f"h8.{k}")] for k in (2, 3)])
    scan = scan.replace(value=scan.value.at[row].set(between), sigma=scan.sigma.at[row].set(0.01))
    found = jaxcse.identify_phases(jaxcse.Estimator(feeder, scan), scan)
    (suspect,) = found.suspects
    assert {suspect.value, *(rival.value for rival in suspect.rivals)} == {"b", "c"}
    assert "cannot tell that from: The customer at bus h8" in str(found)


def test_a_lone_customer_cannot_be_told_from_the_substations_meter(tmp_path):
    (path := tmp_path / "lane.dss").write_text(
        "new circuit.lane basekv=0.4 bus1=sub\n"
        "new line.lane bus1=sub bus2=inn length=0.2 units=km r1=0.3 x1=0.1 r0=1.2 x0=0.3\n"
        "new load.inn bus1=inn.2 phases=1 kv=0.23 kw=6\n" + TAIL
    )
    feeder = jaxcse.load_network(path)
    path.write_text(path.read_text().replace("inn.2", "inn.3"))
    value = jaxcse.simulate(jaxcse.load_network(path), 0, "injections").value
    scan = jaxcse.simulate(feeder, None, "injections").replace(value=value)
    (suspect,) = jaxcse.identify_phases(jaxcse.Estimator(feeder, scan), scan).suspects
    both = {(each.given, each.value) for each in (suspect, *suspect.rivals)}
    assert {("b", "c"), ("bc", "cb")} <= both


def test_a_voltmeter_that_drops_out_once_brings_a_warning_and_no_false_suspect(street):
    scans = feeders.street_scans(*street, {5: 2}, 12)
    for k, row in (1, -1), (4, -4), (7, -7):
        scans[k] = scans[k].replace(value=scans[k].value.at[row].set(0.3))
    with pytest.warns(jaxcse.JaxcseWarning, match="do not fit even on the best phases"):
        found = jaxcse.identify_phases(jaxcse.Estimator(street[0], scans[0]), scans)
    assert named(found) == {"h5.3": "b"}


def test_wrong_arguments_are_named(street):
    (scan,) = feeders.street_scans(*street, {}, 1)
    estimator, balanced = jaxcse.Estimator(street[0], scan), support.scan("case14", "scada")
    blind = scan.replace(value=scan.value.at[3:].set(np.nan))
    for arguments, named, error, message in [
        ((estimator, []), {}, jaxcse.InputError, "identify_phases needs at least one scan"),
        ((estimator, scan), {"level": 1}, jaxcse.InputError, "level must lie between"),
        ((street[0], scan), {}, jaxcse.InputError, "must be an Estimator"),
        ((estimator, balanced), {}, jaxcse.InputError, "not those that the Estimator analysed"),
        ((estimator, [blind]), {}, jaxcse.UnobservableError, "h0.1"),
        ((support.estimator("case14", "scada"), balanced), {}, jaxcse.InputError, "three-phase"),
    ]:
        with pytest.raises(error, match=message):
            jaxcse.identify_phases(*arguments, **named)
    with pytest.raises(jaxcse.InputError, match="identify_phases"):
        jax.jit(lambda scan: jaxcse.identify_phases(estimator, scan))(scan)
