"""`read_nl` on files in every form that they come in, and on broken ones."""

import codecs
import gzip
import random
import re
import tracemalloc

import jax
import numpy as np
import pytest
from nl_samples import TEXT, binary, equations, header, save
from scipy import optimize

import degenjax as dj

FORMS = {
    "text": TEXT,
    "little-endian": binary("<"),
    "big-endian": binary(">"),
    "short operators": binary("<", "z"),
    "wide indices": binary("<", "h"),
    "wide and big-endian": binary(">", "H"),
    "upper case": "G" + TEXT[1:],
    "gzip": gzip.compress(TEXT.encode()),
    "gzip of binary": gzip.compress(binary()),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "byte-order mark": codecs.BOM_UTF8 + TEXT.encode(),
    "UTF-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "UTF-32": TEXT.encode("utf-32"),
    "code page": TEXT.replace("sample", "café…").replace("C0", "C0 #größe").encode("cp1252"),
    "no-break spaces": TEXT.replace(" ", "\xa0"),
    "trailing blank lines": TEXT + "\n \t\n\n",
    "no final line break": TEXT.rstrip(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(tmp_path, form):
    model = dj.read_nl(str(save(tmp_path, FORMS[form], "mon modèle.NL")))
    problem, x = model.problem, np.array([2.0, 5.0, 0.5])
    assert model.maximize
    assert problem.objective(x) == -(7 - 1 - 9)
    assert problem.eq(x).tolist() == [5]
    assert problem.ineq(x).tolist() == [1 - 10.5, 10.5 - 5]
    assert [side(x).tolist() for side in problem.complementarity] == [[0.5], [-0.5]]
    np.testing.assert_equal(model.bounds, ([-np.inf, -1, 0], [4, 6, np.inf]))
    assert model.x0.tolist() == [0.25, 0, 3]
    assert model.duals(model.multipliers).tolist() == [-0.25, 1.5, 0]
    assert model.suffixes == {"variables": {"weight": {2: 0.5}}, "constraints": {"level": {1: 3}}}


def test_choice_of_objective(tmp_path):
    path, x = save(tmp_path, TEXT), np.array([2.0, 5.0, 0.5])
    second = dj.read_nl(path, objective=1)
    assert (second.maximize, second.problem.objective(x)) == (False, 0.5)
    assert dj.read_nl(path, objective=None).problem.objective(x) == 0
    with pytest.raises(ValueError, match="not among the file's 2"):
        dj.read_nl(path, objective=2)


def test_names_come_from_the_files_beside_the_model(tmp_path):
    path = save(tmp_path, FORMS["gzip"], "a.b.nl.gz")
    assert dj.read_nl(path).variable_names is None
    save(tmp_path, "größe\r\nx['a b']\r\nz\r\n\r\n".encode("cp1252"), "a.b.COL")
    save(tmp_path, "range\nsum\npair\nprofit\ncost\n".encode("utf-16"), "a.b.row")
    model = dj.read_nl(path)
    assert model.variable_names == ("größe", "x['a b']", "z")
    assert model.constraint_names == ("range", "sum", "pair")
    assert model.names["ineq"] == ["range (lower)", "range (upper)"]
    assert (model.names["eq"], model.names["pairs"]) == (["sum"], ["pair"])
    save(tmp_path, "left\nover\n", "a.b.row")
    assert dj.read_nl(path).constraint_names is None


BAD = {
    "the file is empty": " \n",
    "line 1: this is an AMPL .mod file": "# a model\nvar x;\nminimize f: x^2;\n",
    "line 1: not a .nl file": "good morning",
    "gzip data are damaged": FORMS["gzip"][:-9],
    "cut short: it has 2 of 3 gradient entries": TEXT[: TEXT.index("G1")],
    "cut short: it has 0 of 3 bounds": TEXT[: TEXT.index("b\n")],
    "disagrees with its header: it has 7 of 6": TEXT.replace(" 7 3\n", " 6 3\n"),
    "line 21: variable index 9 is out of range": TEXT.replace("v1\n", "v9\n"),
    "variable index -1 is out of range": TEXT.replace("v1\n", "v-1\n"),
    "constraint index 3 is out of range": TEXT.replace("C2", "C3"),
    "a pair's variable index 3 is out of range": TEXT.replace("51 3", "51 4"),
    "it is 0; in Pyomo, state a two-sided": TEXT.replace("51 3", "50 3"),
    "C1 appears twice": TEXT.replace("C2", "C1"),
    "v3 is used before its definition": TEXT.replace("n-2.0", "v3"),
    "line 7: integer variables": TEXT.replace("0 0 0 0 0\t", "0 2 0 0 0\t"),
    "line 6: imported functions": TEXT.replace(" 0 0 0 1\n", " 0 1 0 1\n"),
    "special ordered sets": TEXT.replace("weight", "sosno"),
    "the operator floor (o13) is not supported": TEXT.replace("o16", "o13"),
    "the operator o99 is unknown": TEXT.replace("o16", "o99"),
    "expected a number, but found '7,0'": TEXT.replace("n7.0", "n7,0"),
    "expected a number, but found 'nan'": TEXT.replace("n7.0", "nnan"),
    "but found \"__import__('os')\"": TEXT.replace("n7.0", "n__import__('os')"),
    "line 2: 1000000000000 variables are above the limit": header(10**12, 0),
    "too small for 900000 constraints": header(1, 900_000),
    "the model has no variables": header(0, 0),
    "nesting of nonlinear operators is above": equations(1, [], "o41 " * 10_001 + "v0"),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_file_gets_one_line_with_its_name_and_the_cause(tmp_path, cause):
    path = save(tmp_path, BAD[cause])
    with pytest.raises(ValueError, match=re.escape(cause)) as error:
        dj.read_nl(path)
    assert str(error.value).startswith(f"{path}: ")
    assert "\n" not in str(error.value)


def test_size_limits_refuse_before_allocating(tmp_path):
    with (tmp_path / "huge.nl").open("wb") as file:
        file.truncate(2**28 + 1)
    bomb = save(tmp_path, gzip.compress(bytes(2**20)) * 257, "bomb.nl.gz")
    tracemalloc.start()
    try:
        for path in (tmp_path / "huge.nl", bomb):
            with pytest.raises(ValueError, match="above the limit of 256 MiB"):
                dj.read_nl(path)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("filler", [b"\n", b" \t\r", b"#\n", b"\n" * 999 + b"x0\n", b"1 "])
def test_a_flood_of_filler_is_refused_before_its_end(tmp_path, filler):
    flood = gzip.compress(filler * (2**20 // len(filler))) * 16
    path = save(tmp_path, gzip.compress(TEXT.encode()) + flood, "flood.nl.gz")
    with pytest.raises(ValueError, match=r"line (\d{1,3}|10\d{5}): .* above the limit"):
        dj.read_nl(path)


def test_blank_lines_among_names_take_no_memory(tmp_path):
    path = save(tmp_path, TEXT)
    save(tmp_path, b"a\nb\n" + b"\n" * 2**22 + b"c", "model.col")
    tracemalloc.start()
    try:
        assert dj.read_nl(path).variable_names == ("a", "b", "c")
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_nesting_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("degenjax._frontends._ampl._expressions.MAX_NESTING", 100)
    assert dj.read_nl(save(tmp_path, equations(1, [], "o16 " * 100 + "v0"))).x0.size == 1
    with pytest.raises(ValueError, match="nesting of an expression is above the limit"):
        dj.read_nl(save(tmp_path, equations(1, [], "o16 " * 101 + "v0")))


@pytest.mark.parametrize("data", [TEXT.encode().removesuffix(b".0\n"), binary()], ids=["g", "b"])
def test_every_truncation_is_refused(tmp_path, data):
    for length in range(len(data)):
        with pytest.raises(ValueError, match=r"model\.nl: "):
            dj.read_nl(save(tmp_path, data[:length]))


@pytest.mark.parametrize("form", ["text", "little-endian", "gzip", "UTF-16"])
def test_corruption_gives_a_clear_error_or_a_valid_model(tmp_path, form):
    rng, refused = random.Random(form), 0
    clean = save(tmp_path, FORMS[form]).read_bytes()
    words = [b"-", b"\n", b"9" * 30, b"1e999", b"inf", b"o54\n", b"o64\n", b"\xff" * 4, b""]
    for _ in range(500):
        data = bytearray(clean)
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(data))
            new = rng.choice([rng.randbytes(1), b"%d" % rng.randrange(10), rng.choice(words)])
            data[at : at + rng.choice([0, 1, 1, 5])] = new
        path = save(tmp_path, bytes(data))
        try:
            model = dj.read_nl(path)
        except ValueError as error:
            assert str(error).startswith(f"{path}: ") and len(str(error).splitlines()) == 1
            refused += 1
        else:
            assert jax.eval_shape(model.problem.objective, model.x0).shape == ()
    assert refused > 250


AMPL_SAMPLES = {
    "brownden": 85822.2, "hs13": 1, "ch3": 0, "diet": 88.2, "hs6": 0, "hs009": -0.5,
    "hs11": -8.498464, "hs14": 1.393465, "hs015": 306.5, "hs100": 680.630057, "polak5": 50,
    "noobj": 0, "suffix": 0,
}  # fmt: skip


@pytest.mark.parametrize("name", AMPL_SAMPLES)
def test_scipy_finds_the_known_optimum_of_files_that_ampl_wrote(shared, name):
    model = dj.read_nl(shared / "nl-samples" / f"{name}.nl")
    problem = model.problem
    kinds = {"eq": problem.eq, "ineq": problem.ineq and (lambda x: -problem.ineq(x))}
    objective = jax.jit(problem.objective)
    scale = max(1, abs(objective(model.x0)))
    found = optimize.minimize(
        lambda x: objective(x) / scale,
        model.x0,
        method="SLSQP",
        jac="3-point",
        bounds=optimize.Bounds(*model.bounds),
        constraints=[{"type": kind, "fun": jax.jit(f)} for kind, f in kinds.items() if f],
        options={"ftol": 1e-14, "maxiter": 500},
    )
    # Without multipliers at the minimizer of hs13, an SQP method gets only a few digits.
    tolerance = 1e-3 if name == "hs13" else 1e-6
    assert objective(found.x) == pytest.approx(AMPL_SAMPLES[name], rel=tolerance, abs=1e-6)


@pytest.mark.parametrize(("name", "cause"), [("infeasible", "integer"), ("numberof", "numberof")])
def test_discrete_files_that_ampl_wrote_are_refused(shared, name, cause):
    with pytest.raises(ValueError, match=f"line .*{cause}"):
        dj.read_nl(shared / "nl-samples" / f"{name}.nl")
