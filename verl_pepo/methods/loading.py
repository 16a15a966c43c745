"""Finds the method that a config names: one of this folder's, or the one in a user's file."""

import os
import pkgutil
import sys
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from types import ModuleType
from typing import Any

from verl_pepo import methods
from verl_pepo.errors import UserError
from verl_pepo.methods.base import Method
from verl_pepo.methods.pepo import Pepo
from verl_pepo.methods.running import Checked
from verl_pepo.user_code import error_context

# Its options also say how VS is logged under a method that asks for none, and it is what `analyze` shows for a model
# that was trained without token weights.
Default = Pepo


@cache
def built_in() -> dict[str, type[Method]]:
    """Returns the methods of this folder by their values of algorithm.adv_estimator."""
    modules = (import_module(f"verl_pepo.methods.{found.name}") for found in pkgutil.iter_modules(methods.__path__))
    kinds = (kind for module in modules for kind in _defined_in(module))
    return {name: kind for kind in kinds for name in vars(kind).get("estimators", ())}


def chosen(algorithm: Mapping[str, Any]) -> Checked:
    """Reads a config's `algorithm`. An estimator of veRL's own gets the method that changes nothing."""
    estimator, path = algorithm.get("adv_estimator"), algorithm.get("method")
    if path is None:
        if algorithm.get(Method.section):
            raise UserError("algorithm.options has no effect without algorithm.method. Name your file, or drop it.")
        return Checked(built_in().get(str(estimator), Method).read(algorithm), str(estimator))
    if estimator != "grpo":
        raise UserError(
            f"algorithm.method builds on GRPO's advantages, and cannot be joined with the {estimator} estimator. "
            "Use algorithm=grpo or algorithm=dapo."
        )
    kind = _in_file(str(path))
    with error_context(str(path), "its options"):
        return Checked(kind.read(algorithm), str(path), is_users=True)


@cache
def _in_file(path: str) -> type[Method]:
    is_module = path.startswith("pkg://")
    if not is_module and not (path.endswith(".py") and os.path.isfile(path)):
        raise UserError(
            f"algorithm.method={path} is not a .py file that exists. Name your method's file, on storage that all "
            "nodes share or in the job's --working-dir. A built-in method is chosen with algorithm=."
        )
    with error_context(path, "importing it"):
        module = import_module(path.removeprefix("pkg://").replace("/", ".")) if is_module else _executed(path)
    kinds = _defined_in(module)
    kinds = [kind for kind in kinds if not any(other is not kind and issubclass(other, kind) for other in kinds)]
    if len(kinds) != 1:
        found = ", ".join(kind.__name__ for kind in kinds) or "none"
        raise UserError(f"{path} must define one subclass of verl_pepo.methods.Method, and it has {found}.")
    return type(kinds[0].__name__, (kinds[0],), {"section": Method.section})


def _executed(path: str) -> ModuleType:
    spec = spec_from_file_location(f"verl_pepo_method_{len(sys.modules)}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = module_from_spec(spec)  # dataclasses look a class's module up
    spec.loader.exec_module(module)
    return module


def _defined_in(module: ModuleType) -> list[type[Method]]:
    kinds = dict.fromkeys(value for value in vars(module).values() if isinstance(value, type))
    return [kind for kind in kinds if issubclass(kind, Method) and kind.__module__ == module.__name__]
