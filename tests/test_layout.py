"""The rules of docs/architecture.md, checked on the source."""

import ast
import inspect
import re
import sys
import tomllib
import typing

import pytest
from helpers import ROOT

import poissonfit as pf
from poissonfit.data.base import Data
from poissonfit.display import plots
from poissonfit.objective.term import Term
from poissonfit.results.base import Result
from poissonfit.statistics.criterion import Criterion

PACKAGE = ROOT / "poissonfit"
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}
FOLDERS = re.findall(
    r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"), re.MULTILINE
)
LAYERS = ["common", "typing", "pickling", "progress", "work", *FOLDERS, "__init__", "__main__"]
# Public in spite of their underscore.
STANDARD = {"_replace", "_fields", "_asdict", "_getframe", "_repr_html_"}


def layer_of(path):
    return path.parts[0].removesuffix(".py")


def nodes(tree, kind):
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def imports(tree):
    for node in nodes(tree, ast.Import | ast.ImportFrom):
        assert not getattr(node, "level", 0)
        for alias in node.names:
            yield f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in STANDARD


def test_imports_run_one_way():
    for path, tree in TREES.items():
        used = {
            parts[1] if parts[1:] and parts[1] in LAYERS else "__init__"
            for parts in imports(tree)
            if parts[0] == "poissonfit"
        }
        assert used <= set(LAYERS[: LAYERS.index(layer_of(path)) + 1]), path


def test_tests_mirror_the_package():
    tested = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert tested == set(FOLDERS) == {path.parts[0] for path in TREES if path.parent.name}


def own_names(tree):
    """Return the attributes and methods that a module defines."""
    found = {node.attr for node in nodes(tree, ast.Attribute) if isinstance(node.ctx, ast.Store)}
    for owner in nodes(tree, ast.ClassDef):
        for item in owner.body:
            is_method = isinstance(item, ast.FunctionDef)
            found |= {item.name} if is_method else {name.id for name in nodes(item, ast.Name)}
    return found


def test_no_module_uses_the_underscore_names_of_another():
    """Only the adapters may use those of the hosts, and nobody those of our other modules."""
    own = {path: own_names(tree) for path, tree in TREES.items()}
    for path, tree in TREES.items():
        assert not [parts for parts in imports(tree) if any(map(is_private, parts))], path
        used = {node.attr for node in nodes(tree, ast.Attribute)}
        for call in nodes(tree, ast.Call):
            if getattr(call.func, "id", "") in ("getattr", "hasattr", "setattr"):
                used.add(str(getattr(call.args[1], "value", "")))
        foreign = set(filter(is_private, used)) - own[path]
        if layer_of(path) == "adapters":
            foreign = {name for name in foreign if not any(hasattr(h, name) for h in hosts())}
        assert not foreign, path


def test_no_class_overrides_the_underscore_names_of_another_module():
    for kind in subclasses(Data) | subclasses(Criterion) | subclasses(Term) | subclasses(Result):
        for base in kind.__mro__[1:]:
            if base.__module__ != kind.__module__:
                shared = set(filter(is_private, vars(kind).keys() & vars(base).keys()))
                assert shared <= {"_abc_impl"}, kind


def hosts():
    import iminuit.cost
    import lmfit

    model = lmfit.models.GaussianModel()
    params = model.make_params()
    minuit = iminuit.Minuit(lambda a: a * a, a=1)
    return (
        minuit,
        minuit._fcn,
        model,
        model + lmfit.models.ConstantModel(),
        params,
        params["sigma"],
        iminuit.cost.CostSum,
        iminuit.cost.BinnedNLL,
        iminuit.cost.UnbinnedNLL,
        iminuit.cost.Template,
    )


def subclasses(base):
    return {base, *(kind for child in base.__subclasses__() for kind in subclasses(child))}


def test_only_data_and_statistics_ask_for_their_kind():
    kinds = {kind.__name__ for base in (Data, Criterion, Term) for kind in subclasses(base)}
    kinds |= {"Histogram", "OnOff", "Efficiency", "Events", "Convolution"}
    names = {kind.name for kind in subclasses(Criterion)}
    for path, tree in TREES.items():
        if layer_of(path) in ("data", "statistics"):
            continue
        assert "__module__" not in {node.attr for node in nodes(tree, ast.Attribute)}, path
        tests = nodes(tree, ast.Compare) + [
            call for call in nodes(tree, ast.Call) if getattr(call.func, "id", "") == "isinstance"
        ]
        for test in tests:
            assert not kinds & {name.id for name in nodes(test, ast.Name)}, (path, test.lineno)
            if {"name", "kind", "title"} & {node.attr for node in nodes(test, ast.Attribute)}:
                literals = {constant.value for constant in nodes(test, ast.Constant)}
                assert not literals & (names | kinds), (path, test.lineno)


def test_nothing_depends_on_the_order_of_statuses():
    for path, tree in TREES.items():
        for test in nodes(tree, ast.Compare):
            sides = [ast.unparse(side) for side in (test.left, *test.comparators)]
            if any(re.search(r"\bstatus(\[.*\])?$|^Status\.", side) for side in sides):
                assert all(isinstance(op, ast.Eq | ast.NotEq | ast.In | ast.Is) for op in test.ops)
                assert not any(side.isdigit() for side in sides), (path, test.lineno)
    assert {s.name for s in pf.Status if s.is_success} == {"CONVERGED", "AT_LIMIT"}
    assert {s.name for s in pf.Status if s.has_minimum} == {"CONVERGED", "AT_LIMIT", "DEGENERATE"}


@pytest.mark.parametrize("base", [Data, Term])
def test_a_new_kind_gets_no_answer_by_default(base):
    wanted = {"simulator", "asimov", "why_no_goodness"}
    assert wanted | ({"drawn", "arguments"} if base is Data else set()) <= base.__abstractmethods__


def test_every_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [
        r
        for name, rs in project["optional-dependencies"].items()
        for r in rs
        if name not in ("test", "docs")
    ]
    declared = {re.match(r"\w+", r)[0] for r in (*project["dependencies"], *extras)}
    imported = {parts[0] for tree in TREES.values() for parts in imports(tree)}
    # uhi is needed for PyROOT's histograms alone, and its absence is explained there.
    assert imported - sys.stdlib_module_names - declared == {"poissonfit", "uhi"}


def public_functions():
    for module in (pf, pf.models):
        for item in (getattr(module, name) for name in module.__all__):
            members = vars(item).items() if inspect.isclass(item) else [("", item)]
            inherited = vars(item.__mro__[1]).items() if inspect.isclass(item) else []
            for name, member in (*members, *inherited):
                is_ours = inspect.isfunction(member) and member.__module__.startswith("poissonfit")
                if is_ours and not name.startswith("_"):
                    yield member


def test_public_signatures_can_be_completed():
    """Open keywords are the model's own names, or else what one of lmfit's minimisers takes."""
    for function in public_functions():
        for argument in list(inspect.signature(function).parameters.values()):
            said = str(argument.annotation)
            if function.__name__ in ("refit", "minimize") and argument.name == "options":
                continue
            assert said not in ("Any", "typing.Any"), (function, argument.name)
            if argument.name in ("options", "resources") and function.__name__ != "loads":
                assert "Unpack" in said, function
    style = list(inspect.signature(plots.plot_fit).parameters)[1:]
    assert list(typing.get_type_hints(plots.FitStyle, localns={"Axes": object})) == style
