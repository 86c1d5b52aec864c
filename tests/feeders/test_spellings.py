"""Generated scripts, in all the spellings of the language, against the engine's own compilation."""

import random

import numpy as np
import pytest
from dss import DSS

import jaxcse
from jaxcse.io.opendss.engine import engine
from jaxcse.io.opendss.script import run_script
from tests.feeders.opendss import Solution

QUOTES = "()", "[]", "{}", '""', "''"

# The properties of each object. One that starts with + follows the last in the engine's order, and
# so needs no name. A name may be cut short at its |.
OBJECTS = {
    "circuit.c": {"bus1": "grid", "+basek|v": 11, "+pu": 1.02, "+ang|le": 10},
    "loadshape.day": {"np|ts": 2, "+int|erval": 1, "+mu|lt": "file=day.csv col=2"},
    "loadshape.night": {"np|ts": 2, "csv|file": "night.csv"},
    "xycurve.slope": {"np|ts": 2, "yarray": [1, 0.9], "+xarray": "sng=x.bin", "+csvfile": "xy.csv"},
    "linecode.two": {"nph|ases": 2, "rmat|rix": "0.8 | 0.1 0.9", "+xmat|rix": "0.7|0.2, 0.8"},
    "line.a": {"bus1": "grid", "+bus2": "mid", "len|gth": 3, "r1": 0.3, "+x1": 0.4, "un|its": "km"},
    "line.b": {"bus1": "mid.3.1", "+bus2": "end.3.1", "+linec|ode": "two", "+len|gth": 2},
    "transformer.t": {"buses": ["mid", "low"], "+conns": ["delta", "wye"], "+kvs": [11, 0.4]},
    "load.low": {"bus1": "low", "+kv": 0.4, "+kw": 150, "+pf": 0.9, "dai|ly": "day"},
    "load.end": {"ph|ases": 1, "+bus1": "end.3", "+kv": 6.35, "+kw": 200, "mod|el": 2},
    "generator.g": {"bus1": "mid", "+kv": 11, "+kw": 300, "+pf": 0.95},
}
OPTIONS = {"loadm|ult": 0.8, "voltageb|ases": [11, 0.4], "keepl|ist": "file=keep.csv"}
DATA = {
    "day.csv": b"1,0.5\n2,0.7\n",
    "night.csv": b"0.2\n0.3\n",
    "xy.csv": b"0,1\n2,3\n",
    "keep.csv": b"mid\n",
    "x.bin": np.float32([1, 2]).tobytes(),
}
ASIDES = "", "! a=b (", "// it's", "/* new nonsense\nnew line.x */", "/*\n*/ new line.y", "\t"


class Writer:
    """Writes one circuit, with each choice of spelling drawn at random."""

    def __init__(self, seed):
        self.random, self.lines = random.Random(seed), ["clear"]
        self.pick = self.random.choice

    def value(self, value):
        if isinstance(value, list):
            text = self.pick([" ", ",", ", "]).join(map(str, value))
        elif isinstance(value, float) and self.random.random() < 0.3:
            text = f"{2 * value} 2 /"
        else:
            text = str(value)
        if set(text) & set(" ,=") or self.random.random() < 0.3:
            text = text.join(self.pick(QUOTES))
        if self.random.random() < 0.1:
            self.lines.append(f"var @v{len(self.lines)}={text}")
            text = f"@V{len(self.lines) - 1}"
        return text

    def name(self, name):
        name = self.pick([name.replace("|", ""), name.partition("|")[0]]).lstrip("+")
        return self.pick([name, name.upper()]) + self.pick(["=", "=", " = ", "= ", " ="])

    def end(self, line):
        self.lines += [line + self.pick(["", "", ",", " ! kw=1", " // 'a"]), self.pick(ASIDES)]

    def command(self, line, parameters, continuations):
        for name, value in parameters.items():
            gap = self.pick([" ", " ", "\t", ",", ", "])
            if self.random.random() < 0.2:
                self.end(line)
                line = self.pick(continuations) + self.name(name)
            elif name.startswith("+") and self.random.random() < 0.4:
                line += gap
            else:
                line += gap + self.name(name)
            line += self.value(value)
        self.end(line)

    def write(self, folder):
        for name, properties in OBJECTS.items():
            start = self.pick(["new ", "New object=", "NEW\t", "  n "])
            start += name.join(self.pick([("", ""), '""', "()"]))
            name = name.replace("circuit.c", "vsource.source")
            self.command(start, properties, ["~ ", "more ", "m ", f"edit {name} ", f"{name}."])
        self.lines += [
            "? load.end.kw",
            "~ kvar=70",
            "var @a=90 @kw=@a",
            "batchedit load.l.* kw=(@kw 2 /)",
        ]
        self.command("set maxiter=50", OPTIONS, ["set ", "Set\t"])
        self.lines.append(self.pick(["calcv", "CalcVoltageBases"]))

        (folder / "my parts").mkdir()
        for name, content in DATA.items():
            (folder / "my parts" / name).write_bytes(content)
        text, newline = "\n".join(self.lines), self.pick(["\n", "\r\n"])
        (folder / "my parts/all.dss").write_text(text, newline=newline)
        command, quotes = self.pick(["Redirect ", "redir file=", "compile "]), self.pick(QUOTES)
        (folder / "master.dss").write_text(command + "my parts/all.dss".join(quotes))
        return folder / "master.dss"


def contents(dss):
    """Every property of every object, but for the names of data files, and the options."""
    found = {}
    for kind in dss.Classes:
        dss.SetActiveClass(kind)
        for _ in dss.ActiveClass:
            each = dss.ActiveCircuit.ActiveDSSElement
            names = [name for name in each.AllPropertyNames if not name.endswith("File")]
            found[each.Name] = {name: each.Properties(name).Val for name in names}
    dss.Text.Command = "get loadmult voltagebases keeplist maxiter"
    return found, dss.Text.Result


@pytest.mark.parametrize("seed", range(30))
def test_a_script_gives_the_circuit_that_the_engine_compiles(tmp_path, seed):
    path = Writer(seed).write(tmp_path)
    with engine(path) as theirs:
        theirs.Text.Command = f'redirect "{path}"'
        expected = contents(theirs)
    with engine(path) as ours:
        run_script(ours, path)
        assert contents(ours) == expected


@pytest.mark.parametrize("seed", range(5))
def test_the_feeder_has_the_engines_voltages(tmp_path, seed):
    path = Writer(seed).write(tmp_path)
    feeder = jaxcse.load_network(path)
    found = feeder.topology.case_vm * np.exp(1j * feeder.topology.case_va)
    np.testing.assert_allclose(found, Solution(path).voltage(feeder), rtol=0, atol=1e-8)
    assert feeder.n_buses == DSS.ActiveCircuit.NumNodes == 11
