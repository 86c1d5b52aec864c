"""Programs written for version 0.1.0 still run and give its numbers, and its files still open.

tests/data/release was recorded from that version, and must never be recorded again. names.txt lists
its public names, arguments, flags and result columns. numbers.npz has what the programs below gave.
"""

import csv
import functools
import inspect
import json
import re
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcse
from jaxcse.cli import main
from tests import support

RELEASE = support.DATA / "release"
NAMES = (RELEASE / "names.txt").read_text().splitlines()
NUMBERS = dict(np.load(RELEASE / "numbers.npz"))

# The kinds of line in names.txt.
NAME = re.compile(r"jaxcse\.[\w.]+")
ARGUMENT = re.compile(r"([\w.]+)\((\*|\d+): (\w+)(?:=(.*))?\)")
FLAG = re.compile(r"jaxcse (\w+) (--[\w-]+)")
COLUMN = re.compile(r"(\w+\.(?:csv|json)): (\w+)")

ATTRIBUTES = {
    "Network": "n_buses n_branches base_mva bus_ids branch_ids from_bus to_bus r x g b tap shift "
    "in_service series_asymmetry shunt_asymmetry shunt load generation setpoint",
    "Measurements": "value sigma parameters layout",
    "Estimator": "matrix_size kernel",
    "Estimate": "voltage status converged plausible objective degrees_of_freedom p_value residual "
    "used fitted injection flow_from flow_to current_from current_to iterations factorizations "
    "steps last_iterate",
    "Diagnosis": "estimate vm_sigma va_sigma flow_from_sigma flow_to_sigma normalized_residual "
    "redundancy critical normalized_multiplier passed",
    "Cleaning": "estimate diagnosis measurements removed ambiguous zero_injections kept",
    "Observability": "observable unobservable_buses islands suggestions",
    "MonteCarlo": "mean std draws status converged count failed",
}


def promised(pattern):
    return [found for line in NAMES if (found := pattern.fullmatch(line))]


def look_up(path):
    return functools.reduce(getattr, path.removeprefix("jaxcse.").split("."), jaxcse)


def test_every_recorded_line_is_of_a_kind_that_is_checked():
    assert sum(len(promised(kind)) for kind in (NAME, ARGUMENT, FLAG, COLUMN)) == len(NAMES)


def test_the_public_names_remain():
    for found in promised(NAME):
        module, _, name = found[0].rpartition(".")
        assert name in (jaxcse if module == "jaxcse" else look_up(module)).__all__
        look_up(found[0])
    assert {"NOT_CONVERGED", "UNOBSERVABLE", "CONFLICT", "INVALID"} <= set(dir(jaxcse.Status))


def test_arguments_keep_their_places_and_defaults():
    for found in promised(ARGUMENT):
        function, place, name, default = found.groups()
        parameters = inspect.signature(look_up(function)).parameters
        assert name in parameters, found[0]
        now = parameters[name]
        assert default == (None if now.default is now.empty else repr(now.default)), found[0]
        position = "*" if now.kind == now.KEYWORD_ONLY else str(list(parameters).index(name))
        assert position == place, found[0]


@pytest.mark.parametrize("verb", sorted({found[1] for found in promised(FLAG)}))
def test_the_command_keeps_its_flags(verb, capsys):
    assert main([verb, "--help"]) == 0
    flags = set(re.findall(r"--[\w-]+", capsys.readouterr().out))
    assert {found[2] for found in promised(FLAG) if found[1] == verb} <= flags


def read_table(path):
    with path.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return {column: [row[column] for row in rows] for column in rows[0]}


def test_a_stored_folder_of_results_is_replaced_by_the_same_results(tmp_path):
    out = shutil.copytree(RELEASE / "results", tmp_path / "out")
    scan = str(RELEASE / "scan.csv")
    assert main(["estimate", "case14", scan, "--out", str(out), "--bad-data"]) == 0

    files = {path.name: read_table(path) for path in out.glob("*.csv")}
    files["summary.json"] = json.loads((out / "summary.json").read_text())
    assert [found[0] for found in promised(COLUMN) if found[2] not in files[found[1]]] == []

    for path in (RELEASE / "results").glob("*.csv"):
        for column, old in read_table(path).items():
            if (new := files[path.name][column]) != old:
                # Both runs stop within 1e-6 pu of the optimum, and the base is 100 MVA.
                new, old = ([float(cell or "nan") for cell in cells] for cells in (new, old))
                np.testing.assert_allclose(new, old, rtol=0, atol=2e-4, err_msg=column)


class User:
    """A program written for the release. Each key of numbers.npz is one of its methods."""

    def __init__(self):
        self.network = jaxcse.load_network("case14")
        self.scan = jaxcse.read_measurements(RELEASE / "scan.csv", self.network)
        self.times, self.series = jaxcse.read_series(RELEASE / "series.csv", self.network)
        self.estimator = jaxcse.Estimator(self.network, self.scan, tolerance=1e-10)

    def checked(self, result):
        """The result, if it still has the attributes that the release's manual names."""
        for attribute in ATTRIBUTES[type(result).__name__].split():
            getattr(result, attribute)
        return result

    def stored_scan(self):
        return self.checked(self.scan).value, self.scan.sigma

    def stored_series(self):
        return [float(time) for time in self.times], self.series.value

    def estimate(self):
        found = self.checked(self.estimator(self.scan))
        fit = found.residual, found.objective, found.degrees_of_freedom
        return found.voltage, found.flow_to, *fit

    def diagnosis(self):
        found = self.checked(self.estimator.diagnose(self.scan))
        return found.vm_sigma, found.flow_from_sigma, found.redundancy

    def options(self):
        choices = [
            {"method": "cne"},
            {"method": "rec"},
            {"loss": "huber", "huber_threshold": 1.0},
            {"backend": "jax", "reference": "slack", "zero_injection": "none"},
        ]
        estimate = functools.partial(jaxcse.estimate, self.network, self.scan, tolerance=1e-9)
        return [estimate(**choice).voltage for choice in choices]

    def size(self):
        return [self.checked(self.estimator).matrix_size]

    def outage(self):
        opened = self.network.replace(in_service=np.arange(self.network.n_branches) != 3)
        return [self.estimator(self.scan, network=opened, start=self.estimator(self.scan)).voltage]

    def batch(self):
        def voltage(value):
            return self.estimator(self.scan.replace(value=value)).voltage

        return [jax.vmap(voltage)(self.series.value)]

    def gradient(self):
        def magnitude(x):
            return abs(self.estimator(self.scan, network=self.network.replace(x=x)).voltage[9])

        return [jax.grad(magnitude)(self.network.x)]

    def own_function(self):
        def drop(voltage, gain):
            return gain * abs(voltage[0] - voltage[1])

        scan = self.scan.with_function(
            self.network, drop, buses=[[1, 2]], value=0.1, sigma=0.01, parameters=1.1
        )
        return [jaxcse.estimate(self.network, scan, tolerance=1e-9).voltage]

    def bad_data(self):
        spoilt = self.scan.replace(value=self.scan.value.at[6].add(0.6))
        cleaning = self.checked(jaxcse.remove_bad_data(self.estimator, spoilt))
        return cleaning.removed, cleaning.estimate.voltage

    def blind(self):
        thin = self.scan.replace(value=self.scan.value.at[12:].set(np.nan))
        buses = self.checked(jaxcse.observe(self.network, thin)).unobservable_buses
        return buses, self.estimator(thin, throw=False).status == jaxcse.Status.UNOBSERVABLE

    def seeded(self):
        scan = jaxcse.simulate(self.network, jax.random.key(2), "mixed", seed=1)
        study = jaxcse.monte_carlo(self.estimator, self.scan, jax.random.key(5), 20, progress=False)
        return scan.value, self.checked(study).mean, study.std

    def power_flow(self):
        return [jaxcse.power_flow(self.checked(self.network))]

    def wirtinger(self):
        return jaxcse.wirtinger(lambda z: z * z.conj() ** 2)(jnp.array(1 + 2j))


@pytest.fixture(scope="module")
def user():
    return User()


@pytest.mark.parametrize("name", NUMBERS)
def test_a_program_gives_the_recorded_numbers(user, name):
    arrays = getattr(user, name.replace(" ", "_"))()
    numbers = np.concatenate([np.asarray(array, complex).ravel() for array in arrays])
    found = np.append(numbers.real, numbers.imag)
    np.testing.assert_allclose(found, NUMBERS[name], rtol=1e-6, atol=2e-6, strict=True)
