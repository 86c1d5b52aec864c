"""The part of MATLAB that case files may use: its meaning, and the refusal of all else."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxcse.errors import InputError
from jaxcse.io.matpower import scanner
from jaxcse.io.matpower.evaluator import evaluate
from jaxcse.io.matpower.parser import MAX_NESTING, parse
from jaxcse.io.matpower.syntax import Source

seeded = settings(max_examples=200, derandomize=True, database=None, deadline=None)


def run(statements):
    """The value of `x` after some statements, which start on line 2."""
    text = f"a = [1 2; 3 4]; k = 5; x = 0;\n{statements}\nmpc.x = x;"
    return evaluate(parse(Source("test.m", text))).fields["x"]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2]", [[-1]]),
        ("[1-2 1- 2]", [[-1, -1]]),
        ("[k -2 +k - 1]", [[5, -2, 4]]),
        ("[k (1 -2)]", [[5, -1]]),
        ("[a(2, 1) -a(1, 2 -1)]", [[3, -1]]),
        ("[1,2, 3,;4 5 6;;]", [[1, 2, 3], [4, 5, 6]]),
        ("[1 2 ... 9 ] ;\n -3]", [[1, 2, -3]]),
        ("[1 2...\n3]", [[1, 2, 3]]),
        ("[1 2 % 9 ] ;\n% 8 8\n\n3 4]", [[1, 2], [3, 4]]),
        ("[1\n%{\n2\n  %{\n3\n  %}\n4\n%}\n5]", [[1], [5]]),
        ("[1 %{\n2\n%} \n3]", [[1], [2], [3]]),
        ("[1. .5 1.e1 1E-1 2d2]", [[1, 0.5, 10, 0.1, 200]]),
        ("[Inf -Inf NaN]", [[np.inf, -np.inf, np.nan]]),
        ("[-inf 1/0 pi]", [[-np.inf, np.inf, np.pi]]),
        ("[a' a.']", [[1, 3, 1, 3], [2, 4, 2, 4]]),
        ("[1 2]'", [[1], [2]]),
        ("[a; [] 5 6]", [[1, 2], [3, 4], [5, 6]]),
        ("-2^2", [[-4]]),
        ("2^-1*4", [[2]]),
        ("2^3^2", [[64]]),
        ("2*-3^2 + 1", [[-17]]),
        ("8/4/2 - 1 - 1", [[-1]]),
        ("12./a", [[12, 6], [4, 3]]),
        ("a.^2' .* [1 10]", [[1, 90], [4, 160]]),
        ("1:2+1", [[1, 2, 3]]),
        ("[5:-2:0 2:1]", [[5, 3, 1]]),
        ("a(end, end-1:end)", [[3, 4]]),
        ("a(a(:, 1) > 1, :)", [[3, 4]]),
        ("find(a == 2 | a == 4 & 0)", [[3]]),
        ("[~0 + 1, 1 ~0, 1 ~= 1, true + true]", [[2, 1, 1, 0, 2]]),
        ("sqrt(9) + sin(acos(0))", [[4]]),
        ("+".join("1" * 2000), [[2000]]),
    ],
    ids=lambda value: str(value)[:24],
)
def test_expressions_mean_what_they_do_in_matlab(expression, expected):
    assert_array_equal(run(f"x = {expression};"), np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ("a(:, [2 1]) = a * 2; x = a", [[4, 2], [8, 6]]),
        ("a(:, 1) = [7 8]; a(1, 2) = 0; x = a", [[7, 0], [8, 4]]),
        ("x = a; a(1, :) = 0", [[1, 2], [3, 4]]),
        ("s = struct(); s.if.map = 3, x = s.if.map", [[3]]),
        ("s = 'it''s 5%; x = 1'; x = k' % '", [[5]]),
        ("c = {'a]%' \"b}\"; 'x = 1;', k'}; x = 2", [[2]]),
        ("c = {\n'}%'; % it's\n'b'}; x = 2", [[2]]),
        ("if 0, x = unknown(1); end", [[0]]),
        ("if k < 5\nx = 1\nelseif k == 5 && 1\nx = 2\nelse\nx = 3\nend", [[2]]),
        ("if [1 0], x = 1; elseif [], x = 2; else x = 3; end", [[3]]),
        ("mpc.x = 1; if k, return; end", [[1]]),
        ("[~, PV, ~, ~, ~, ~, Q] = idx_bus; x = [PV Q]", [[2, 3]]),
        ("[a b c d e f g h i j k PF] = idx_brch; x = PF", [[14]]),
        ("define_constants; x = [BASE_KV ANGMIN MU_PMAX APF NCOST]", [[10, 12, 22, 21, 4]]),
    ],
)
def test_statements_mean_what_they_do_in_matlab(statements, expected):
    assert_array_equal(run(statements), np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("for k = 1:3, end", "does not evaluate 'for k = 1:3, end'"),
        ("eval('x = 1')", "does not evaluate \"eval('x = 1')\""),
        ("x += 1", "does not evaluate 'x += 1'"),
        ("function y = other", "does not evaluate 'function y = other'"),
        ("[m, n] = size(a)", "does not evaluate '[m, n] = size(a)'"),
        ("x = rand(1)", "`rand` is neither a variable nor a call"),
        ("c = {rand(1)}", "`rand` is neither a variable nor a call"),
        ("x = a.b", "`a.b` is not defined"),
        ("y(1, 1) = 1", "`y` is not defined"),
        ("a.b = 1", "`a` is not a struct"),
        ("s.a = 1; t = s", "the copying of a struct"),
        ("Inf = 1", "redefine `Inf`"),
        ("x = a * a", "2x2 * 2x2"),
        ("x = 1 / a", "1x1 / 2x2"),
        ("x = a ^ 2", "2x2 ^ 1x1"),
        ("x = a + [1 2 3]", "do not agree"),
        ("x = [a 1]", "do not fit together"),
        ("x = [1,,2]", "unexpected ','"),
        ("x = 2^-1^2", "in parentheses"),
        ("x = sqrt(-1)", "not a real number"),
        ("x = (-8)^(1/3)", "not a real number"),
        ("x = 2i", "unexpected 'i'"),
        ("x = 0:0.1:1", "whole numbers"),
        ("x = 'a' + 1", "expected numbers"),
        ("x = a(3)", "(rows, columns)"),
        ("x = a(0, 1)", "no row or column 0"),
        ("x = a(1.5, 1)", "no row or column 1.5"),
        ("a(3, :) = 1", "no row or column 3"),
        ("a(1, :) = []", "deletion"),
        ("a(:, :) = [1 2]", "1x2 numbers do not fit 2x2 places"),
        ("m = a > 1; m(1, 1) = 2", "logical array"),
        ("if NaN, end", "neither true nor false"),
        ("if 1", "has no `end`"),
        ("x = 'open", "string is never closed"),
        ("x = (1", "`(` is never closed"),
        ("%{", "block comment is never closed"),
        ("x = \N{MINUS SIGN}1", "cannot read '\N{MINUS SIGN}'"),
        ("x = zeros(1e5, 1e5)", "limit of 50,000,000 numbers"),
        ("x = 1:1e12", "limit of 50,000,000 numbers"),
        ("x = (1:1e5) + (1:1e5)'", "limit of 50,000,000 numbers"),
        ("x = a(ones(1, 1e5), ones(1, 1e5))", "limit of 50,000,000 numbers"),
        ("x = " + "(" * 999 + "1" + ")" * 999, f"limit of {MAX_NESTING}"),
        ("x = " + "-" * 999 + "1", f"limit of {MAX_NESTING}"),
        ("x = k" + "'" * 999, f"limit of {MAX_NESTING}"),
        ("if 1, " * 999, f"limit of {MAX_NESTING}"),
    ],
    ids=lambda text: text[:24],
)
def test_all_else_is_refused_by_line(statement, cause):
    with pytest.raises(InputError, match=rf"^test\.m, line 2: .*{re.escape(cause)}"):
        run(statement)


def test_nesting_just_within_the_limit_is_evaluated():
    depth = MAX_NESTING - 1
    assert run("x = " + "a(1, " * depth + "2" + ")" * depth) == 2


def test_lines_are_counted_through_comments_and_continuations():
    with pytest.raises(InputError, match="line 6: `y`"):
        run("%{\n\n%}\nx = 1 + ...\ny")


@pytest.mark.parametrize(
    ("limit", "statement"),
    [
        ("MAX_TOKENS", "x = 1;" * 30),
        ("MAX_TOKENS", "x = [" + "1;" * 101 + "]"),
        ("MAX_NUMBERS", "x = [" + "1 " * 101 + "]"),
    ],
)
def test_limits_on_what_is_written_out(monkeypatch, limit, statement):
    monkeypatch.setattr(scanner, limit, 100)
    with pytest.raises(InputError, match=r"line 2: .* over the limit"):
        run(statement)


@seeded
@given(st.lists(st.tuples(st.floats(), st.floats()), min_size=1), st.sampled_from([" ", ",", "\t"]))
def test_numbers_are_read_exactly_with_and_without_the_fast_path(rows, gap):
    body = "\n".join(gap.join(map(repr, row)) for row in rows)
    body = body.replace("inf", "Inf").replace("nan", "NaN")
    assert_array_equal(run(f"x = [{body}]"), rows)
    assert_array_equal(run(f"x = [[] {body}]"), rows)


def outcome(statements):
    try:
        return repr(run(statements))
    except InputError as error:
        assert str(error).startswith("test.m")
        return None


@seeded
@given(st.lists(st.sampled_from([*"12-+.e;\n ", ", ", " -3", " 4", "Inf", "%5\n"]), max_size=9))
def test_the_fast_path_agrees_with_the_parser(pieces):
    body = "".join(pieces)
    assert outcome(f"x = [{body}]") == outcome(f"x = [[];{body}]")


LEAVES = st.sampled_from(["a", "k", "0", "2", "-1", ".5", "NaN", "Inf", "[]", "'s'", "end", ":"])
FORMS = ["[{} {}]", "[{}; {}]", "a({}, {})", "zeros({}, {})", "find({})'", "sqrt({})", "(~{})"]
FORMS += [f"({{}} {operator} {{}})" for operator in ("+", "*", "/", "^", ".^", ":", "<", "&", "||")]
EXPRESSIONS = st.recursive(
    LEAVES, lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner), max_leaves=5
)


@seeded
@given(st.sampled_from(["x = {}", "a({}, :) = {}; x = a", "if {}, end"]), EXPRESSIONS, EXPRESSIONS)
def test_any_expression_gives_a_real_matrix_or_an_input_error(statement, first, second):
    try:
        value = run(statement.format(first, second))
    except InputError as error:
        assert str(error).startswith("test.m, line 2: ")
    else:
        assert isinstance(value, str) or (value.ndim == 2 and value.dtype in (float, bool))
