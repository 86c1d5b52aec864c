"""A scan's `circuit` counts in the network's order, and a PSS/E case has numbers of its own."""

import pytest

import jaxcse


def parallel(folder, circuits):
    lines = "".join(f"101, 102, '{circuit}', 0.01, 0.1\n" for circuit in circuits)
    buses = "101, 'A', 138.0, 3\n102, 'B', 138.0, 1\n"
    (path := folder / "grid.raw").write_text(
        f"0, 100.0, 33\n\n\n{buses}0\n0\n0\n101, '1', 40.0, 10.0\n0\n{lines}0\nQ\n"
    )
    return jaxcse.load_network(path)


def read(network, circuit):
    place = {"bus": 102, "to_bus": 101, "circuit": circuit}
    return jaxcse.Measurements.from_arrays(network, kind="p", value=1, sigma=1, **place).branch[0]


@pytest.mark.parametrize(
    ("circuits", "circuit", "meant"),
    [(["1 ", "2 "], 2, "2 "), (["BL", "A"], 2, "A"), (["2", "3"], 1, "2")],
)
def test_a_circuit_that_has_one_meaning_is_found(tmp_path, circuits, circuit, meant):
    assert read(parallel(tmp_path, circuits), circuit) == f"L-101-102-{meant}"


@pytest.mark.parametrize(("circuits", "circuit"), [(["2 ", "1 "], 1), (["02", "03"], 2)])
def test_a_circuit_that_the_file_gives_to_another_branch_is_refused(tmp_path, circuits, circuit):
    with pytest.raises(jaxcse.InputError, match=r"by its name, or .* by the network's order"):
        read(parallel(tmp_path, circuits), circuit)
