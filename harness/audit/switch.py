"""The changes to a script that put another layer in the place of its own."""

import ast
from collections.abc import Sequence
from typing import NamedTuple, cast

from ...problems.parametric.sampled import Library, Origin
from .watcher.source import Handler, Site

_MODEL = ("problem", "parameters", "variables")
_KEPT = (*_MODEL, "gp")


class Edit(NamedTuple):
    site: Site
    imports: str
    """One line that imports every name that `new` brings."""
    old: str
    """The code to replace. If it is empty, `new` is only a pattern, with names that stand for the script's own."""
    new: str


class Needs(NamedTuple):
    """What the script relies on in its own layer."""

    skipping: bool = False
    float64: bool = False


def _local_name(name: str, site: Site) -> str:
    return f"layerbench_{name}" if name in site.taken else name


def _import(module: str, name: str, site: Site) -> str:
    statement = f"from layerbench.{module} import {name}"
    return f"{statement} as {_local_name(name, site)}" if name in site.taken else statement


def _from_qpth(site: Site, layer: str, options: list[str]) -> Edit:
    imports = _import("layers", "solve_qp", site)
    function = _local_name("solve_qp", site)
    if layer != "kkt":
        options = [f"layer={layer!r}", *options]
    if not options:
        return Edit(site, imports, site.code, function)
    return Edit(site, f"import functools; {imports}", site.code, f"functools.partial({function}, {', '.join(options)})")


def _model_arguments(site: Site, origin: Origin) -> list[str]:
    """Those of the script's call that a CvxpyProblem takes. There are none if they cannot be told from its settings."""
    if not site.code:
        return []
    call = cast(ast.Call, ast.parse(f"({site.code})", mode="eval").body)
    has_star = any(isinstance(argument, ast.Starred) for argument in call.args)
    has_double_star = any(keyword.arg is None for keyword in call.keywords)
    if has_star or has_double_star:
        named = {keyword.arg for keyword in call.keywords}
        if origin.fault or not set(origin.settings) <= named:  # a setting hides under a star
            return []
    positional = call.args if has_star else call.args[: len(_MODEL)]
    keywords = [keyword for keyword in call.keywords if keyword.arg is None or keyword.arg in _KEPT]
    arguments = [ast.unparse(argument) for argument in (*positional, *keywords)]
    if origin.settings.get("gp") and not any(keyword.arg == "gp" for keyword in keywords):
        arguments.append("gp=True")
    return arguments


def switch_to(layer: str, site: Site, origin: Origin, needs: Needs) -> Edit:
    """For a script that uses one of our own layers, it is only a pattern."""
    options = ["on_failure='skip'"] if needs.skipping else []
    if origin.library in (Library.MAKE_LAYER, Library.SOLVE_QP):
        site = site._replace(code="")
    if origin.library in (Library.QPTH, Library.SOLVE_QP):
        return _from_qpth(site, layer, options)
    imports = f"{_import('layers', 'make_layer', site)}; {_import('problems', 'CvxpyProblem', site)}"
    own = _model_arguments(site, origin)
    arguments = [*(own or _MODEL), *(["dtype='float64'"] if needs.float64 else [])]
    problem = f"{_local_name('CvxpyProblem', site)}({', '.join(arguments)})"
    new = f"{_local_name('make_layer', site)}({', '.join([repr(layer), problem, *options])})"
    return Edit(site, imports, site.code if own else "", new)


def widened_handlers(handlers: Sequence[Handler], raises: bool, has_bad_inputs: bool) -> list[Edit]:
    """Each `except` that would not catch what our layers raise. For bad input, that is a ValueError."""
    edits = []
    for site, catches_runtime_error, catches_value_error, _ in handlers:
        lacking = [] if catches_runtime_error or not raises else [_local_name("ConvergenceError", site)]
        if has_bad_inputs and not catches_value_error:
            lacking.append("ValueError")
        if not lacking:
            continue
        caught = ast.parse(f"({site.code})", mode="eval").body
        names = [ast.unparse(name) for name in (caught.elts if isinstance(caught, ast.Tuple) else [caught])]
        imports = _import("layers", "ConvergenceError", site)
        edits.append(Edit(site, imports, f"except {site.code}", f"except ({', '.join([*names, *lacking])})"))
    return edits
