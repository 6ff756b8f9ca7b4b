"""Give a cost's parameters other names, so that a sum shares only those that it should."""

import ast
from collections.abc import Mapping
from typing import Any

from poissonfit.common import InputError, unknown_name
from poissonfit.prediction.curve import ModelFunction
from poissonfit.prediction.parameters import ParameterTable


class Renamed:
    """A model function that takes its parameters under their new names."""

    def __init__(self, function: ModelFunction, aliases: Mapping[str, str]) -> None:
        self._function = function
        self._aliases = {own: aliases[own] for own in function.parameter_names}
        self.parameter_names = list(self._aliases.values())
        self.is_cumulative, self.is_built_in = function.is_cumulative, function.is_built_in

    def __call__(
        self, values: Mapping[str, Any], variables: Mapping[str, Any], tracing: bool
    ) -> Any:
        return self._function(
            {own: values[new] for own, new in self._aliases.items()}, variables, tracing
        )


def renamed_table(
    table: ParameterTable, needed: list[str], changes: Mapping[str, str]
) -> ParameterTable:
    """Rename parameters. What is merely derived from them, and keeps its name, is dropped."""
    for old, new in changes.items():
        if old not in table.settings:
            raise unknown_name("rename", old, table.settings)
        if not (isinstance(new, str) and new.isidentifier()):
            raise InputError(f"rename: got {new!r} for {old!r}. Pass a valid name.")
    kept = set(table.needed_for([*needed, *changes]))
    settings = {}
    for name, setting in table.settings.items():
        if name in kept or not changes.keys() & table.needed_for([name]):
            if changes.get(name, name) in settings:
                raise InputError(
                    f"rename: two parameters would be called {changes.get(name, name)!r}. To tie "
                    "them, give one an expr."
                )
            expression = setting.expr and _renamed_expression(setting.expr, changes)
            settings[changes.get(name, name)] = setting._replace(expr=expression)
    return ParameterTable(settings, table.symbols)


def _renamed_expression(expression: str, changes: Mapping[str, str]) -> str:
    tree = ast.parse(expression.strip(), mode="eval")
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.Name) and node.id in changes]
    for node in nodes:
        node.id = changes[node.id]
    return ast.unparse(tree) if nodes else expression
