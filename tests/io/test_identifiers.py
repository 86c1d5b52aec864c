"""Identifiers and row labels keep every digit, in each reader and writer, or are refused."""

import csv

import jax.numpy as jnp
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

import jaxcse
from jaxcse.cli import main
from jaxcse.grid.network import build_network
from jaxcse.measurements.parsing.columns import parse_columns
from jaxcse.measurements.scan import new_scan

CASE = """mpc.baseMVA = 10;
mpc.bus = [{0} 3 0 0 0 0 1 1 0 20 1 1.1 0.9; {1} 1 2 1 0 0 1 1 0 20 1 1.1 0.9];
mpc.gen = [{0} 0 0 9 -9 1.02 10 1 9 0];
mpc.branch = [{0} {2} 0.01 0.03 0 0 0 0 0 0 1];
"""
LARGE = [2**31, 2**32, 10**15, 2**53, 2**63 - 1, 2**64, 10**30]


def pair(first):
    """Two buses and two branches, whose identifiers differ in the last digit."""
    ids = [first, first + 1]
    return build_network(
        "pair", 10.0, ids, ids, from_bus=0, to_bus=1, r=0.01, x=0.1, generator_bus=[0]
    )


@pytest.mark.parametrize("first", LARGE)
def test_a_series_comes_back_from_its_file(tmp_path, first):
    network, ids = pair(first), [first + 1, first]
    scan = jaxcse.Measurements.from_arrays(
        network,
        kind=["vm", "vm", "p", "p"],
        bus=[*ids, None, None],
        branch=[None, None, *ids],
        side=["", "", "to", "to"],
        value=1.0,
        sigma=0.1,
    )
    jaxcse.write_measurements(tmp_path / "series.csv", scan, network, times=ids)
    times, found = jaxcse.read_series(tmp_path / "series.csv", network)
    assert times == tuple(map(str, ids))
    assert scan.layout.index.tolist() == found.layout.index.tolist() == [1, 0, 1, 0]


def test_the_command_writes_the_largest_matpower_numbers_in_full(tmp_path):
    near, far = 2**53 - 2, 2**53 - 1
    (network := tmp_path / "grid.m").write_text(CASE.format(near, far, far))
    (scan := tmp_path / "scan.csv").write_text(
        f"kind,bus,value,sigma\nvm,{near},1,0.01\np,{far},-2,0.1\nq,{far},-1,0.1\n"
    )
    assert main(["estimate", str(network), str(scan), "--out", str(tmp_path / "out")]) == 0

    def column(table, name):
        with open(tmp_path / "out" / f"{table}.csv") as file:
            return [int(row[name]) for row in csv.DictReader(file)]

    assert column("buses", "bus") == [near, far]
    assert column("branches", "to_bus") == [far]
    assert column("measurements", "bus") == [near, far, far]


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        ((1, 2**53 + 1, 2**53 + 1), r"row 2: BUS_I .* below 2\^53"),
        ((1, 2**63 + 1, 2**63 + 1), r"row 2: BUS_I .* below 2\^53"),
        ((1, 2**53 - 1, 2**53 - 3), f"T_BUS is {2**53 - 3}, but there is no such bus"),
    ],
)
def test_a_matpower_number_is_refused_with_its_digits(tmp_path, ids, message):
    (tmp_path / "grid.m").write_text(CASE.format(*ids))
    with pytest.raises(jaxcse.InputError, match=message):
        jaxcse.load_network(tmp_path / "grid.m")


@pytest.mark.parametrize(("dtype", "bits"), [(np.float32, 24), (np.int64, 53), (np.uint64, 53)])
def test_a_binary_case_keeps_the_numbers_that_its_type_can_hold(tmp_path, dtype, bits):
    def load(number):
        bus = np.array([[number, 3, 0, 0, 0, 0, 1, 1, 0, 20, 1, 2, 0]], dtype)
        scipy.io.savemat(tmp_path / "grid.mat", {"baseMVA": 1, "bus": bus, "gen": [], "branch": []})
        return jaxcse.load_network(tmp_path / "grid.mat")

    assert load(2**bits - 1).bus_ids == (2**bits - 1,)
    with pytest.raises(jaxcse.InputError, match=rf"BUS_I .* below 2\^{bits}"):
        load(2**bits + 1)


def read_workbook(folder, network, bus):
    book = openpyxl.Workbook()
    book.active.append(["kind", "bus", "value", "sigma"])
    book.active.append(["vm", bus, 1.0, 0.01])
    book.save(folder / "scan.xlsx")
    return jaxcse.read_measurements(folder / "scan.xlsx", network).layout.index.item()


@pytest.mark.parametrize("first", [1234567890123450, 2**53, 10**19])
def test_a_spreadsheet_cannot_round_one_bus_to_another(tmp_path, first):
    assert read_workbook(tmp_path, pair(first), str(first + 1)) == 1
    with pytest.raises(jaxcse.InputError, match=f"row 2: the bus {first} may have been rounded"):
        read_workbook(tmp_path, pair(first), first)  # What is stored of first + 1


@pytest.mark.parametrize("bus", [10**15 - 10, 1234567890123451])
def test_a_long_number_that_was_not_rounded_is_read(tmp_path, bus):
    assert read_workbook(tmp_path, pair(bus - 1), bus) == 1


FLOAT_COLUMNS = {
    "array": np.array,
    "list": lambda cells, dtype: [dtype(cell) for cell in cells],
    "masked": lambda cells, dtype: np.ma.masked_invalid(np.array(cells, dtype)),
    "pandas": lambda cells, dtype: pd.Series(np.array(cells, dtype)),
    "jax": jnp.array,
}


@pytest.mark.parametrize("column", ["bus", "branch", "to_bus"])
@pytest.mark.parametrize("form", FLOAT_COLUMNS)
@pytest.mark.parametrize(("dtype", "bits"), [(np.float32, 24), (np.float64, 53)])
def test_a_float_cannot_round_one_identifier_to_another(dtype, bits, form, column):
    def read(first):
        """A flow, whose place has first + 1 in the column, after a row that leaves it blank."""
        other = "branch" if column == "bus" else "bus"
        columns = {other: [first, first], column: FLOAT_COLUMNS[form]([np.nan, first + 1], dtype)}
        side = {"bus": ["to", "to"], "branch": ["", "from"], "to_bus": ""}[column]
        circuit = [None, 2 if column == "to_bus" else None]
        return jaxcse.Measurements.from_arrays(
            pair(first), kind="p", side=side, circuit=circuit, value=1, sigma=1, **columns
        )

    assert read(2**bits - 2).layout.index[1] == (column != "bus")
    with pytest.raises(jaxcse.InputError, match=f"Row 2: the {column} {2**bits} may have been"):
        read(2**bits)


def test_a_python_float_is_held_to_the_same_limit():
    with pytest.raises(jaxcse.InputError, match="may have been rounded"):
        jaxcse.Measurements.from_arrays(
            pair(2**53), kind="vm", bus=float(2**53 + 1), value=1, sigma=1
        )


@pytest.mark.parametrize("lines", [[1, 2], [2, 3], [9, 4], [0, 1], [2**63 - 1, 3], [-5, -6]])
def test_a_custom_row_has_a_number_of_its_own(lines):
    network = pair(1)
    columns = {"kind": "vm", "bus": [1, 2], "value": 1, "sigma": 1}
    scan = new_scan(*parse_columns(network, columns, lines=lines))
    for _ in range(2):
        scan = scan.with_function(network, jnp.sum, buses=[[1]], value=1, sigma=1)
    found = scan.layout.line.tolist()
    assert found[:2] == lines and len(set(found)) == 6 and min(found[2:]) > 2
