"""The command `degenjax`: for people, and as a solver that reads `.nl` and writes `.sol` files."""

import dataclasses
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from nl_samples import TEXT, binary, equations, save

import degenjax as dj
from degenjax._frontends._cli import _process, run

COMMAND = [sys.executable, "-m", "degenjax"]


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    return dj.read_nl(save(tmp_path_factory.mktemp("sample"), TEXT))


@pytest.fixture
def compiled_once(sample, monkeypatch):
    """Every reading of the sample gets the same functions, so that one compilation serves all."""
    monkeypatch.setattr(
        "degenjax._frontends._ampl._model._Layout.problem", lambda *_: sample.problem
    )


def sol_lines(path):
    message, _, rest = path.read_text().partition("\n\n")
    assert message.startswith("degenjax ")
    return rest.partition("suffix")[0].splitlines()


@pytest.mark.usefixtures("compiled_once")
@pytest.mark.parametrize(
    ("name", "argument"), [("a b.v1.nl", "a b.v1"), ("é.nl", "é.nl"), ("M.NL", "M")]
)
def test_sol_file(tmp_path, name, argument):
    path = save(tmp_path, binary(), name)
    assert run([str(tmp_path / argument), "-AMPL"]) == 0
    lines = sol_lines(path.with_suffix(".sol"))
    assert lines[:9] == ["Options", "3", "1", "1", "0", "3", "3", "3", "3"]
    assert lines[15:] == ["objno 0 0"]
    # The maximizer is the point of x0 + x1 = 2 nearest to (1, 2), and x2 = 3 − x0.
    assert list(map(float, lines[9:15])) == pytest.approx([0, 1, 0, 0.5, 1.5, 2.5], abs=1e-7)
    assert {file.name for file in tmp_path.iterdir()} == {name, path.stem + ".sol"}


@pytest.mark.usefixtures("compiled_once")
def test_arguments_override_the_environment(tmp_path, monkeypatch):
    path = save(tmp_path, TEXT.replace("g3 1 1 0", "g3 1 3 0 1e-05"))
    monkeypatch.setenv("degenjax_options", "max_steps 0  TOL = 1e-9 method='hybrid'")
    assert run([str(path), "-AMPL"]) == 0
    lines = sol_lines(tmp_path / "model.sol")
    assert (lines[1:5], lines[9], lines[-1]) == (["5", "1", "3", "0"], "1e-05", "objno 0 400")
    assert run([str(path), "-AMPL", "max_steps=300"]) == 0
    assert sol_lines(tmp_path / "model.sol")[-1] == "objno 0 0"


@pytest.mark.usefixtures("compiled_once")
def test_wantsol_chooses_the_output_unless_ampl_calls(tmp_path, capsys):
    path, sol = str(save(tmp_path, TEXT)), tmp_path / "model.sol"
    assert run([path, "wantsol=14"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if "[" in line]
    assert [name for name, _ in rows] == ["x[0]", "x[1]", "x[2]", "row[0]", "row[1]", "row[2]"]
    assert [float(value) for _, value in rows] == pytest.approx([0.5, 1.5, 2.5, 0, 1, 0], abs=1e-7)
    assert (run([path, "max_steps=0"]), sol.exists()) == (1, False)
    assert "MAX_STEPS" in capsys.readouterr().out
    for words, prints in [(["wantsol=1"], True), (["-s"], True), (["-AMPL", "wantsol=6"], False)]:
        assert run([path, *words]) == 0
        assert (sol_lines(sol)[-1], bool(capsys.readouterr().out)) == ("objno 0 0", prints)
        sol.unlink()


@pytest.mark.usefixtures("compiled_once")
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, capsys):
    path, old = save(tmp_path, TEXT), save(tmp_path, "old", "model.sol")

    def fill_disk(self, text, **_):
        self.write_bytes(text[:20].encode())
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_text", fill_disk)
    assert run([str(path), "-AMPL"]) == 2
    assert capsys.readouterr().err == f"degenjax: {old}: No space left on device\n"
    assert (old.read_text(), set(tmp_path.iterdir())) == ("old", {path, old})


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["model", "colour=red"], "unknown option 'colour'"),
        (["model", "tol"], "the option tol must be a positive number"),
        (["model", "objno=3"], "not among the file's 2"),
        (["absent"], "absent.nl: No such file"),
        (["short"], "short.nl: line 10: the file is cut short"),
        ([], "needs a model"),
    ],
)
def test_bad_input_writes_no_sol_file(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    save(tmp_path, TEXT)
    save(tmp_path, TEXT[: TEXT.index("S4")], "short.nl")
    assert run([*words, "-AMPL"]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.glob("*.sol"))


def test_version_and_option_list(capsys):
    assert run(["-v"]) == 0
    assert re.fullmatch(r"degenjax \d+\.\d+\.\d+\S*\n", capsys.readouterr().out)
    assert run(["-="]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    general = ["max_steps", "method", "objno", "seed", "starts", "tol", "verbose", "wantsol"]
    general += ["diagnose", "time_limit", "warm_start"]
    assert names == sorted(general + [f.name for f in dataclasses.fields(dj.methods.Hybrid)])


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.usefixtures("compiled_once")
def test_text_report(tmp_path, capsys):
    save(tmp_path, "width\nheight\nslack\n", "model.col")
    assert run(["solve", str(save(tmp_path, TEXT)), "--certify"]) == 0
    report = capsys.readouterr().out
    for line in ("status +SOLVED", r"objective +6.5 \(max", "stationarity +S", "height +1.5"):
        assert re.search(f"^{line}", report, re.M)
    assert re.search(r"Certificate: .*\n +objective +6.5\n", report)


@pytest.mark.usefixtures("compiled_once")
def test_json_report(tmp_path, capsys):
    save(tmp_path, TEXT)
    assert run(["solve", str(tmp_path / "model"), "--json", "--certify"]) == 0
    facts = strict_json(capsys.readouterr().out)
    assert (facts["status"], facts["success"], facts["sense"]) == ("SOLVED", True, "maximize")
    assert facts["objective"] == pytest.approx(6.5)
    assert facts["x"] + facts["duals"] == pytest.approx([0.5, 1.5, 2.5, 0, 1, 0], abs=1e-7)
    assert (facts["certificate"]["stationarity"], facts["certificate"]["licq"]) == ("S", True)
    assert "row[1]" in facts["certificate"]["active"]


@pytest.mark.usefixtures("compiled_once")
def test_an_unsolved_model_has_its_own_exit_code(tmp_path, capsys):
    assert run(["solve", str(save(tmp_path, TEXT)), "--max-steps", "0"]) == 1
    assert "Raise --max-steps" in capsys.readouterr().out
    overflowing = save(tmp_path, TEXT.replace("0 0.25", "0 -1e200"))
    assert run(["solve", str(overflowing), "--json"]) == 1
    facts = strict_json(capsys.readouterr().out)
    assert (facts["status"], facts["objective"], facts["minima"]) == ("NOT_FINITE", None, [])


@pytest.mark.usefixtures("compiled_once")
def test_a_time_limit_on_many_starts(tmp_path, capsys):
    words = ["solve", str(save(tmp_path, TEXT)), "--starts", "6", "--time-limit"]
    assert run([*words, "1000", "--json"]) == 0
    facts = strict_json(capsys.readouterr().out)
    assert facts["statuses"] == {"SOLVED": 6} and facts["objective"] == pytest.approx(6.5)
    assert run([*words, "1e-9", "--json"]) == 1
    facts = strict_json(capsys.readouterr().out)
    assert (facts["status"], facts["statuses"]) == ("TIME_LIMIT", {"TIME_LIMIT": 6})
    assert facts["objective"] is not None
    assert run([*words, "1e-9"]) == 1
    assert "Raise --time-limit" in capsys.readouterr().out


def test_a_failure_names_the_worst_row_of_the_file(tmp_path, capsys):
    path = save(tmp_path, equations(2, ["o0 v0 n-1", "o0 o5 v1 n2 n3"]))  # x = 1 and y² + 3 = 0
    save(tmp_path, "supply\nheat[4]\ncost\n", "model.row")
    assert run(["solve", str(path)]) == 1
    assert re.search(r"\nviolated +heat\[4\]: 3.0e\+00", capsys.readouterr().out)
    assert run([str(path), "-AMPL"]) == 0
    assert "\nviolated heat[4]: 3.0e+00" in (tmp_path / "model.sol").read_text()


def test_a_diagnosis_uses_the_names_of_the_file(tmp_path, capsys):
    rows, limits, bounds = ["v0", "o0 v0 v1"], ["1 50", "2 10"], ["1 4", "1 5"]
    path = str(save(tmp_path, equations(2, rows, limits=limits, bounds=bounds)))
    save(tmp_path, "spare\ndemand[7]\ncost\n", "model.row")
    save(tmp_path, "coal\ngas\n", "model.col")
    conflict = ["demand[7] (lower)", "upper(coal)", "upper(gas)"]
    assert run(["solve", path]) == 1 and "--diagnose names" in capsys.readouterr().out
    assert run(["solve", path, "--diagnose"]) == 1
    assert ", ".join(conflict) in capsys.readouterr().out
    assert run(["solve", path, "--diagnose", "--json"]) == 1
    found = strict_json(capsys.readouterr().out)["diagnosis"]
    assert (found["conflict"], found["proved"], found["ray"]) == (conflict, True, None)
    assert found["relaxation"]["ineq"] == pytest.approx([0, 1])
    assert run([path, "-AMPL", "diagnose=1"]) == 0
    assert ", ".join(conflict) in (tmp_path / "model.sol").read_text().partition("\n\n")[0]


def test_the_cache_keeps_the_programs_that_were_used_last(tmp_path, monkeypatch):
    monkeypatch.setattr(_process, "CACHE_BYTES", 250)
    times = {"a-cache": (9, 1), "b-cache": (2, 2), "c-cache": (3, 3), "notes": (0, 0)}
    for name, (read, written) in times.items():
        os.utime(save(tmp_path, bytes(100), name), (read, written))
    _process._trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"a-cache", "c-cache", "notes"}


def test_log_and_picture_of_another_method(tmp_path, capsys):
    words = ["is2009-2.3", "--method", "newton-lagrange", "--verbose", "--json"]
    assert run(["solve", *words, "--plot", str(tmp_path / "r.PNG")]) == 0
    printed = capsys.readouterr()
    log = [line for line in printed.err.splitlines() if line.endswith("newton")]
    assert len(log) == strict_json(printed.out)["steps"] > 0
    assert (tmp_path / "r.PNG").read_bytes().startswith(b"\x89PNG")


def environment(cache):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    return inherited | {"XDG_CACHE_HOME": str(cache), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}


def test_a_sweep_as_a_program(tmp_path):
    words = ["solve", "scholtes3", "--starts", "32", "--json", "--plot", str(tmp_path / "b.svg")]
    cache = environment(tmp_path) | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    done = subprocess.run(
        [*COMMAND, *words], capture_output=True, env=cache, check=True, timeout=900
    )
    facts = strict_json(done.stdout)
    points = sorted([round(value, 9) for value in found["x"]] for found in facts["minima"])
    assert points == [[0, 1], [1, 0]]
    assert sum(found["count"] for found in facts["minima"]) == facts["statuses"]["SOLVED"] == 32
    assert b"Traceback" not in done.stderr
    assert "<svg" in (tmp_path / "b.svg").read_text(encoding="utf-8")
    assert os.name == "nt" or any((tmp_path / "degenjax").iterdir())


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_ends_the_program_quietly_even_without_a_cache(tmp_path):
    script = """
import signal
from degenjax._frontends import _cli
from degenjax._frontends._cli import _commands
signal.signal(signal.SIGINT, signal.default_int_handler)
_commands.run_job = lambda *_, **__: signal.raise_signal(signal.SIGINT)
_cli.main(["solve", "scholtes3"])
"""
    not_a_folder = environment(save(tmp_path, ""))
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, env=not_a_folder)
    assert (done.returncode, done.stderr) == (-signal.SIGINT, b"")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "required: COMMAND"),
        (["solve", "absent"], "absent: no such file, and no such example"),
        (["solve", "."], ".: Is a directory"),
        (["solve", "diet.mod"], "diet.mod: line 1: this is an AMPL .mod file"),
        (["solve", "ralph2", "--starts", "0"], "--starts: must be an integer from 1"),
        (["solve", "ralph2", "--tol", "nan"], "--tol: must be a positive number"),
        (["solve", "ralph2", "--method", "Method"], "Hybrid"),
        (["solve", "ralph2", "--plot", "picture"], "--plot: must end in a format"),
        (["solve", "ralph2", "--plot", "absent/a.png"], "--plot: must be in a folder that exists"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    save(tmp_path, "var x;", "diet.mod")
    assert run(words) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert cause in printed.err


def test_list(capsys):
    assert run(["list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == dj.problems.names()
