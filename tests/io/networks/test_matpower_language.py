"""The evaluator. The expected values are what GNU Octave 7.3 gives."""

import re

import numpy as np
import pytest

from ssopt import InputError
from ssopt.io.networks.matpower import functions, syntax, values
from ssopt.io.networks.matpower.evaluator import Evaluator
from ssopt.io.networks.matpower.scanner import Scanner

INF = np.inf
A = "a = [1 2 3; 4 5 6]; "
SCRIPTS = {
    "x = [1 -2, 1 - 2, 1-2, 1 -  2, 1 +2]": [[1, -2, -1, -1, -1, 1, 2]],
    "x = [1/2 -1/4 3/sqrt(4)\n 1, 2 ,3,]": [[0.5, -0.25, 1.5], [1, 2, 3]],
    "x = [-2^2, 2^-1, 2^3^2, 2^-2^2, -2^-2, 2*-3, 8/2/2]": [[-4, 0.5, 64, 1 / 16, -0.25, -6, 2]],
    "x = [1e3 1E-1 .5 5. 1d2 Inf -Inf 1/0]": [[1000, 0.1, 0.5, 5, 100, INF, -INF, INF]],
    "x = [1 2 ... 9\n 3; % 7 8 9\n% 1 1 1;\n 4 5 6;;\n]": [[1, 2, 3], [4, 5, 6]],
    "x = [1 2\n%{\n3 4\n %{\n %}\n5 6\n%}\n7 8]": [[1, 2], [7, 8]],
    "x = 1; %{ not alone on its line\nx = 2;": [[2]],
    "a = 3; x = [a (1), a(1) -a, a' a']": [[3, 1, 3, -3, 3, 3]],
    "x = [1./[2 4], 2.^[1 2], [1 2]*[3; 4], [1 2].*[3 4]]": [[0.5, 0.25, 2, 4, 11, 3, 8]],
    "x = [1:3, 5:-2:1, 1:0, 1+1:3, numel(0:0.1:0.3)]": [[1, 2, 3, 5, 3, 1, 2, 3, 4]],
    "x = [1 < 2, 1 == 2 | 1, ~1 + 1, 1 ~= 1, 0 && missing, 1 || missing]": [[1, 1, 1, 0, 0, 1]],
    "x = [round([0.5 -2.5 1.4]), fix(-1.7), true + true]": [[1, -3, 1, -1, 2]],
    A + "x = [a(end, end), a(end), a(3), a(1, end - 1), a(end, a(1, end))]": [[6, 6, 2, 2, 6]],
    A + "x = a(:, [3 1])'": [[3, 6], [1, 4]],
    A + "x = a(a > 2)": [[4], [5], [3], [6]],
    A + "x = a(a(:, 1) == 4, :)": [[4, 5, 6]],
    A + "x = a; a(1) = 9; x(:, 2) = []": [[1, 3], [4, 6]],
    A + "x = a; x(end + 1, :) = [7; 8; 9]; x(1, :) = []": [[4, 5, 6], [7, 8, 9]],
    A + "x = a; x(3, 4) = 1": [[1, 2, 3, 0], [4, 5, 6, 0], [0, 0, 0, 1]],
    A + "x = a; x(:, [1 2]) = x(:, [2 1])": [[2, 1, 3], [5, 4, 6]],
    A + "x = zeros(2); x(:) = 1:4; x(find(x > 3)) = -1": [[1, 3], [2, -1]],
    A + "[m, n] = size(a); x = [m n size(a, 2) length(a) sum(a)]": [[2, 3, 3, 3, 5, 7, 9]],
    A + "x = [max(a(:)), min(a(1, :), 2), sum(a, 2)', any([0 1])]": [[6, 1, 2, 2, 6, 15, 1]],
    A + "x = a - [1 2 3]": [[0, 0, 0], [3, 3, 3]],
    "x = [1; 2]; x(4) = 7": [[1], [2], [0], [7]],
    "x = [1 0] > 0; x(2) = 2.5": [[1, 1]],
    "s.a.b = 1; t = s; t.a.b(1) = 2; c = {s.a.b, 'it''s %'}; x = [c{1}, numel(c{2})]": [[1, 6]],
    "x = 0; if x, x = 1; elseif [1 0], x = 2; elseif [], x = 3; else x = 4; end": [[4]],
    "x = 1; if 0\n x = unknown(3);\nend\nreturn\nx = 2": [[1]],
    "x = []; for k = 1:9, if k == 2, continue, end, x(end+1) = k; if k > 3, break; end; end": [
        [1, 3, 4]
    ],
    "define_constants; c = idx_dcline; x = [REF PD VG TAP ANGMIN PF MU_PMAX c.LOSS1]": [
        [3, 3, 6, 9, 12, 14, 22, 17]
    ],
    "[a, b, c, d, e, f, g, h, i, ~, k, l] = idx_brch; x = [k l]": [[11, 14]],
    "[a, b, c, d, e, f, g, h, i, j, k] = idx_gen; x = [j k]": [[10, 22]],
}


@pytest.mark.parametrize("script", SCRIPTS)
def test_statements_give_what_octave_gives(script):
    found = Evaluator(script, "case.m").variables["x"]
    assert found.tolist() == SCRIPTS[script]


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("system('ls')", "'system' is neither a variable nor a function"),
        ("x = eval('1');", "'eval' is neither"),
        ("x = cellfun(@system, {'ls'}, 'UniformOutput', 0);", "'system' is neither"),
        ("mpc = scale_load(2, mpc);", "'scale_load' is neither"),
        ("while 1, end", "'while' is not supported"),
        ("function y = sqrt(x)", "a second function"),
        ("x = sqrt(-1);", "complex"),
        ("x = (-8)^(1/3);", "complex"),
        ("x = [1 2i];", "cannot read '2i"),
        ("x = [1.2.3 4];", "cannot read '1.2.3"),
        ("x = [1,,2];", "expected a value"),
        ("x = [1 2; 3];", "this row has 1 values, where others have 2"),
        ("x = [1 2] / [3 4];", r"is \./ meant"),
        ("x = [1 2] + [1 2 3];", "sizes 1 by 2 and 1 by 3"),
        ("x = a(0);", "whole number from 1"),
        ("x = a(1, 4);", "index 4 is beyond the end"),
        ("a(:, 1) = [1 2 3];", "does not fit"),
        ("a.b = 1;", "a is not a struct"),
        ("x = 'open", "not closed"),
        ("x = [1 2", "to close the table of line 3"),
        ("if 1", "expected 'end'"),
        ("%{", "never closed"),
        ("1 2 3;", "expected the end of the statement"),
        ("a(1) + 1;", "not assigned"),
        ("x = " + "(" * 10**5, "limit of 64"),
        ("x = " + "[" * 10**5, "limit of 64"),
        ("x = " + "-" * 10**5, "limit of 64"),
        ("x = " + "a(1||1&&1|1&1<1:1+1*1^" * 99, "limit of 64"),
        ("if 1, " * 10**4, "limit of 64"),
        ("s.a = 1; for k = 1:99, s.a = s; end", "limit of 64"),
        ("x = zeros(1e6);", "limit of 30,000,000"),
        ("x = zeros(1e300, 0);", "limit of 30,000,000"),
        ("x = 1:1e300;", "limit of 30,000,000"),
        ("x = (1:1e5)' + (1:1e5);", "limit of 30,000,000"),
        ("a(1e7, 1e7) = 1;", "limit of 30,000,000"),
    ],
    ids=lambda text: text[:30],
)
def test_a_statement_that_cannot_be_followed_is_an_error_with_its_line(statement, message):
    with pytest.raises(InputError, match=rf"^case\.m, line 3, column \d+: .*{message}"):
        Evaluator(f"% a comment\n{A}\n{statement}", "case.m")


def test_time_and_memory_are_bounded(monkeypatch):
    monkeypatch.setattr(values, "MAX_STEPS", 1000)
    monkeypatch.setattr(syntax, "MAX_STEPS", 1000)
    monkeypatch.setattr(values, "MAX_WORK", 10**5)
    monkeypatch.setattr("ssopt.io.networks.matpower.scanner.MAX_ROWS", 500)
    for script, message in (
        ("for i = 1:999, for j = 1:999, end, end", "1,000 steps"),
        ("x = 1; for k = 1:99, x = [x x]; end", "100,000 numbers"),
        ("x = 'a'; for k = 1:99, x = [x x]; end", "100,000 numbers"),
        ("x = [" + "1;" * 600 + "]", "500 rows"),
        ("x = [1/2;" + "1;" * 600 + "]", "500 rows"),
        ("x = 1" + "+1" * 2000, "terms outside plain tables"),
    ):
        with pytest.raises(InputError, match=message):
            Evaluator(script, "case.m")


def test_long_chains_and_nesting_within_the_limit_work():
    assert Evaluator("x = 1" + "+1" * 5000, "").variables["x"] == 5001
    for opener, closer in ("()", "[]", ("abs(", ")"), ("a(", ")")):
        assert Evaluator(f"a = 1; x = {opener * 64}1{closer * 64}", "").variables["x"] == 1


def outcome(script):
    try:
        return repr(Evaluator(script, "case.m").variables["x"].tolist())
    except InputError:
        return "refused"


def test_the_fast_paths_agree_with_the_parser(monkeypatch):
    rng = np.random.default_rng(0)
    cells = ["1", "-2", "+3", "4.", ".5", "6e-1", "Inf", "-Inf", "NaN"] * 9
    cells += ["- 1", "1-1", "1e", ",", "", "1.1.1", "--1", "InfInf", "1..."]
    gaps = [" ", "\t", ",", " , ", " ... 1;\n"]
    ends = [";", "\n", ";\n", ",\n", "; % 1 2\n", "\n% 3;\n", " % ...\n", " ... % 1\n;"]
    scripts = []
    for _ in range(400):
        rows = ["".join(rng.choice(cells) + rng.choice(gaps) for _ in "ab") for _ in "abc"]
        body = "".join(row + rng.choice(cells) + rng.choice(ends) for row in rows)
        scripts.append(f"x = [{' ' * 200}{body}];")
    fast = list(map(outcome, scripts))
    monkeypatch.setattr(Scanner, "take_table", lambda self: None)
    assert list(map(outcome, scripts)) == fast
    monkeypatch.setattr("ssopt.io.networks.matpower.scanner._NUMBER_ROW", re.compile("(?!)"))
    assert list(map(outcome, scripts)) == fast
    assert 50 < fast.count("refused") < 350


def test_a_damaged_statement_gives_a_result_or_an_input_error():
    rng = np.random.default_rng(1)
    scripts = [re.findall(r"\w+|\s+|.", script) for script in SCRIPTS]
    words = sorted({word for script in scripts for word in script})
    words += [*functions._OTHERS, "[]", "{}", "'a'", "NaN", "1e9", "@size"]
    refused = 0
    for _ in range(3000):
        script = list(scripts[rng.integers(len(scripts))])
        for at in rng.integers(len(script), size=rng.integers(1, 3)):
            script[at] = rng.choice(["", rng.choice(words), script[at] + rng.choice(words)])
        try:
            Evaluator("".join(script), "case.m")
        except InputError as error:
            assert str(error).startswith("case.m, line ")
            refused += 1
    assert 1000 < refused < 2900
