"""What reaches `solve` for options as people and modelling tools write them."""

import pytest
from nl_samples import TEXT, save

import degenjax as dj
from degenjax._frontends._cli import run


class Reached(BaseException):
    pass


@pytest.fixture
def passed(tmp_path, monkeypatch):
    def solve(*_, **arguments):
        raise Reached(arguments)

    def arguments_of(line):
        with pytest.raises(Reached) as caught:
            run(line.split())
        return caught.value.args[0]

    monkeypatch.chdir(save(tmp_path, TEXT).parent)
    monkeypatch.setattr(dj, "solve", solve)
    return arguments_of


@pytest.mark.parametrize("command", ["model -AMPL", "model", "solve model"])
@pytest.mark.parametrize(
    ("word", "name", "value"),
    [
        *((f"max_steps={n}", "max_steps", 1000) for n in ("1e3", "1000.0", "+1000", "1E+03")),
        *((f"verbose={word}", "verbose", True) for word in ("True", "yes", "ON", "1", "1.0")),
        *((f"verbose={word}", "verbose", False) for word in ("False", "no", "0")),
        ("tol=1d-6", "tol", 1e-6),
        ("Max-Steps=7", "max_steps", 7),
        ("max_iter=7", "max_steps", 7),
        ("max_iter=1 max_steps=2 max_iter=3", "max_steps", 3),
        *((f"print_level={level}", "verbose", level >= 5) for level in (0, 4, 5, 12)),
        *(
            (f"{name}=2.5", "time_limit", 2.5)
            for name in ("time_limit", "timelimit", "max_wall_time", "max_cpu_time")
        ),
        ("wantsol=1", "max_steps", None),
    ],
)
def test_spellings(passed, command, word, name, value):
    found = passed(f"{command} {word}")[name]
    assert (found, type(found)) == (value, type(value))


def test_no_time_limit_and_the_flag(passed):
    assert passed("model -AMPL max_cpu_time=1e20").get("time_limit") is None
    assert passed("solve model --time-limit 3")["time_limit"] == 3


def test_the_duals_of_a_file_are_a_start_only_on_request(passed):
    assert passed("model -AMPL")["multipliers"] is None
    for line in ("solve model --warm-start", "model -AMPL warm_start_init_point=yes"):
        assert passed(line)["multipliers"].eq.tolist() == [1.5]


def test_what_only_tunes_ipopt_is_ignored_aloud(passed, capsys):
    assert passed("model -AMPL linear_solver=ma27 tol=1e-6 ma27_pivtol=0.1")["tol"] == 1e-6
    assert "ignoring IPOPT's options linear_solver, ma27_pivtol" in capsys.readouterr().err


def test_flags_take_the_same_numbers(passed):
    found = passed("solve --verbose model --max-steps 1e3")
    assert (found["max_steps"], found["verbose"]) == (1000, True)


@pytest.mark.parametrize(
    "line",
    [
        "solve model --shrink 0.25 --slacks --no-convexify --hessian identity --method sqp",
        "solve model --method=SQP shrink=.25 slacks=1 --no-convexify hessian=identity",
        "model -AMPL shrink=0.25 slacks=True convexify=no method=sqp hessian=Identity",
    ],
)
def test_the_fields_of_the_method_are_options(passed, line):
    expected = dj.methods.SQP(shrink=0.25, slacks=True, convexify=False, hessian="identity")
    assert passed(line)["method"] == expected


def test_the_environment_may_name_the_method(passed, monkeypatch):
    monkeypatch.setenv("degenjax_options", "method=AugmentedLagrangian order=2")
    assert passed("model -AMPL order=1")["method"] == dj.methods.AugmentedLagrangian(order=1)


@pytest.mark.parametrize(
    ("name", "value"), [("nearby", True), ("relaxation", 0.5), ("restarts", 7)]
)
def test_the_options_of_the_default_method(passed, name, value):
    flag = f"--{name}" if value is True else f"--{name} {value}"
    for line in (f"solve model {flag}", f"model -AMPL {name}={value}"):
        assert passed(line)["method"] == dj.methods.Hybrid(**{name: value})


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("model -AMPL max_steps=1.5", "max_steps must be an integer"),
        ("model -AMPL max_steps=inf", "max_steps must be an integer"),
        ("model -AMPL max_cpu_time=-1", "max_cpu_time must be a positive number"),
        ("model -AMPL verbose=maybe", "verbose must be 0, 1, true or false"),
        ("model -AMPL wantsol=16", "wantsol must be an integer from 0 to 15"),
        ("model -AMPL method=NewtonLagrange shrink=0.5", "unknown option 'shrink'"),
        ("model -AMPL method=sqp hessian=bfgs", "hessian must be one of exact, identity"),
        ("solve model --method sqp --shrink 2", "`shrink` of SQP must be"),
        ("solve model --method sqp method=hybrid", "the method is given twice"),
        ("solve model --colour=red", "unrecognized arguments: --colour=red"),
        ("solve model other", "unrecognized arguments: other"),
        ("list tol=1", "unrecognized arguments: tol=1"),
    ],
)
def test_bad_options_are_named(capsys, line, cause):
    assert run(line.split()) == 2
    assert cause in capsys.readouterr().err
