"""A file can do no harm: it gives a short InputError, or a result that works."""

import copy
import json
import random
import tracemalloc
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from lmfit import create_params
from lmfit.models import ConstantModel, ExpressionModel

import poissonfit as pf
from poissonfit.files import limits

SAVED = Path(__file__).parents[1] / "saved"
SAMPLES = [path for path in sorted(SAVED.glob("format_*/*.json")) if path.stem != "signatures"]
SAMPLES = [path for path in SAMPLES if not path.stem.startswith("own")]
ODD = [None, True, 0, -1, 3, 10**12, 10**400, 0.5, 1e308, float("nan"), "", "a$^$b", "x" * 5000]
ODD += [[], {}, [[]], {"list": []}, {"dict": {}}, {"array": [], "shape": [0], "dtype": "float64"}]


def flat_fit(model=None, params=None):
    return pf.fit(model or ConstantModel(), [1, 2, 3], params, x=[0, 1, 2], c=1)


def loaded(content, **options):
    Path("fit.json").write_text(content if isinstance(content, str) else json.dumps(content))
    return pf.load_modelresult("fit.json", **options)


def with_expression(expr, **symbols):
    content = json.loads(flat_fit().dumps())
    settings = content["parameters"]["settings"]
    settings.append(settings[0] | {"name": "d", "expr": expr, "vary": False})
    content["parameters"]["symbols"].update(symbols)
    return content


def array(values, *shape):
    return {"array": values, "shape": shape, "dtype": "float64"}


@pytest.mark.parametrize(
    "expr",
    [
        "c + 0*(max(p, p, key=loadtxt) == p)",
        "c + 0*n**n**n",
        "pow(n, pow(n, n))",
        "power(10**30, 10**30)",
        "powerlaw(9, c, 10**12)",
        "round(c)**round(1e12)",
        "round(9, -1000000000000)",
        "((n**999)**999)**999",
        "square(" * 40 + "10**30" + ")" * 40,
        "len(p * 10**12)",
        "sum(items * 10**12)",
        "sum([1] * 10**12)",
        "linear('a', 10**12)",
        "1 << 10**12",
        "left_shift(10**30, 10**12)",
        "factorial(10**9)",
        "sum(ones(10**12))",
        "c + 0*sum([loadtxt])",
        "exp(c, c)",
    ],
)
def test_an_expression_is_refused_before_it_is_evaluated(expr):
    with pytest.raises(pf.InputError, match="saved expression"):
        loaded(with_expression(expr, n=9, p="marker", items={"list": [1]}))


def test_a_whole_number_is_followed_through_parameters_and_hints():
    content = with_expression("9")
    settings = content["parameters"]["settings"]
    settings.append(settings[-1] | {"name": "e", "expr": "d**d**d"})
    with pytest.raises(pf.InputError, match="saved expression"):
        loaded(content)
    content = with_expression("9")
    content["parts"][0]["model"]["hints"] = {"dict": {"h": {"dict": {"expr": "9**9**9"}}}}
    with pytest.raises(pf.InputError, match="saved expression"):
        loaded(content)


def test_a_variable_does_not_license_the_function_of_its_name():
    content = json.loads(flat_fit(ExpressionModel("c + 0*x")).dumps())
    model = content["parts"][0]["model"]
    model |= {"expression": "c + 0*x*loadtxt(p)", "symbols": {"p": "marker"}}
    model["independent_vars"] += ["loadtxt"]
    with pytest.raises(pf.InputError, match="saved expression"):
        loaded(content)


@pytest.mark.parametrize(
    "expr",
    [
        "pow(c, 2)",
        "round(c, 2) + round(c) + int(c)",
        "sum([c, 2*c]) + max([c, 1]) + mean((c, 3))",
        "c if 0 < c < 10**3 and not c == 2**-1 else -c",
        "wofz(1j*c).real * pi * 10**20",
        "+".join(["c"] * 150),
    ],
)
def test_an_honest_expression_needs_no_trust(expr):
    result = flat_fit(params=create_params(c=1, d={"expr": expr}))
    assert loaded(result.dumps()).params["d"].value == result.params["d"].value


@pytest.mark.parametrize(
    "expr",
    [
        "pow(c, 2) + gaussian(x - x[0], sigma=2)",
        "step(x, c, 0, 2, 'erf') + step(x, c, form='atan')",
    ],
)
def test_an_honest_expression_model_needs_no_trust(expr):
    result = flat_fit(ExpressionModel(expr))
    assert loaded(result.dumps()).best_fit == pytest.approx(result.best_fit)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("variables", {"dict": {"x": array([], 0, 10**11)}}),
        ("variables", {"dict": {"x": array([0] * 4000, 4000, 1), "y": array([0] * 4000, 4000)}}),
        ("data", {"sparse": {"list": [array([], 0)] * 3}, "shape": [10**11, 3]}),
        (
            "data",
            {"object": "Convolution", "arguments": {"dict": {"kernel": [1], "origin": 10**11}}},
        ),
    ],
)
def test_a_declared_size_is_refused_before_it_is_allocated(key, value):
    content = json.loads(flat_fit().dumps())
    content["parts"][0][key] = value
    tracemalloc.start()
    with pytest.raises(pf.InputError, match="the limit is 10,000,000"):
        loaded(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


def test_limits_on_size_and_nesting(monkeypatch):
    with pytest.raises(pf.InputError, match=r"nested.*700"):
        loaded("[" * 100_000)
    result = flat_fit()
    result.user_options = "[" * 1000 + '"'
    assert loaded(result.dumps()).user_options == result.user_options
    monkeypatch.setattr(limits, "MOST_BYTES", 1000)
    with pytest.raises(pf.InputError, match=r"bytes.*1,000"):
        loaded(result.dumps())
    assert loaded(result.dumps(), trusted=True).success


def test_an_error_does_not_quote_the_file():
    Path("binary").write_bytes(b'{"' + b"\xff\xfe\xfd" * 300_000)
    with pytest.raises(pf.InputError) as caught:
        pf.load_modelresult("binary")
    assert len(str(caught.value)) < 300


def places(entry):
    """Yield each container with each of its keys, but only the first items of a long list."""
    keys = list(entry) if isinstance(entry, dict) else range(min(len(entry), 4))
    for key in keys:
        yield entry, key
        if isinstance(entry[key], dict | list):
            yield from places(entry[key])


def damaged(text, generator):
    if generator.random() < 0.1:
        cut = generator.randrange(len(text))
        return text[:cut] + generator.choice(["", "9", "-", '"', "e9"]) + text[cut + 1 :]
    content = json.loads(text)
    every = list(places(content))
    (owner, key), (other, other_key) = generator.choices(every, k=2)
    if (draw := generator.random()) < 0.1:
        del owner[key]
    else:
        owner[key] = copy.deepcopy(other[other_key] if draw < 0.3 else generator.choice(ODD))
    return json.dumps(content)


def survives(text, *, draw):
    """Return whether a file was opened, in which case its report and plot must work."""
    try:
        result = loaded(text)
    except pf.InputError as error:
        message = str(error)
    else:
        assert "[[Fit Statistics]]" in result.fit_report()
        assert "<table" in result._repr_html_()
        if draw:
            result.plot().canvas.draw()
            plt.close("all")
        return True
    assert len(message) < 700
    assert message.count("\n") < 5
    return False


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_damage_gives_an_error_or_a_working_result(path):
    generator, text = random.Random(path.stem), path.read_text()
    opened = [survives(damaged(text, generator), draw=number % 12 == 0) for number in range(60)]
    assert 0 < sum(opened) < len(opened)
