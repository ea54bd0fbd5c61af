"""What a release promises: signatures, flags and profiles. Run it to print them."""

import argparse
import importlib
import inspect
import json

import layerbench
from layerbench.cli.arguments import build_parser
from layerbench.harness.profiles import PROFILES, expand
from layerbench.problems.storage import digest


def parameters(function):
    return [[p.name, p.kind.name, repr(p.default)] for p in inspect.signature(function).parameters.values()]


# Beyond the names in an `__all__`: those of `problems.qp`, and what `benchmarks/` and `tests/speed` import.
OTHER_NAMES = {
    "problems.qp": "Family Mpc Projection RandomQP size_names",
    "harness.cell": "Cell",
    "harness.profiles": "asv_case asv_cell",
    "harness.workload": "Workload cell_reference",
    "problems.standard": "Pattern Structure Program",
    "harness.oracle": "family_reference solve_reference Reference OracleError NoSolutionError",
}


# Users get these from layerbench, and the docs do not show how to build them.
ONLY_RECEIVED = ("harness.cell.Cell", "harness.oracle.Reference")


def public_names():
    found = {name: getattr(layerbench, name) for name in ("benchmark", "asv_suite")}
    for package in ("problems", "layers", "ipmo", "cli", *OTHER_NAMES):
        module = importlib.import_module(f"layerbench.{package}")
        for name in OTHER_NAMES.get(package, "").split() or module.__all__:
            found[f"{package}.{name}"] = getattr(module, name)
    return found


def signatures():
    return {
        name: parameters(value)
        for name, value in public_names().items()
        if name not in ONLY_RECEIVED and not (inspect.isclass(value) and issubclass(value, Exception))
    }


def flags(parser, command=""):
    found = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                found |= flags(subparser, f"{command}{name} ")
        else:
            for flag in action.option_strings:
                found[command + flag] = [repr(action.default), list(action.choices or [])]
    return found


def profiles():
    return {name: [cell.identity | {"threads": None} for cell in expand(name, {})] for name in PROFILES}


if __name__ == "__main__":
    cells = {name: [digest(cell) for cell in found] for name, found in profiles().items()}
    print(json.dumps({"signatures": signatures(), "flags": flags(build_parser()), "profiles": cells}))
