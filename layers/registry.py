"""Layers by name: the built-in ones, installed plug-ins, and `module:Class`."""

import inspect
from collections.abc import Callable
from functools import partial
from importlib import import_module, metadata
from typing import Any, NamedTuple

from torch import nn

from ..problems import ProblemSpec
from ..problems.specs import Spec, require_spec
from ..problems.tensors import outside_inference_mode
from ..problems.validation import require_number
from .interface.base import BaseLayer
from .interface.errors import LayerUnavailableError
from .options import options_in, without_options
from .peers.set_ups import SET_UPS, SetUp

ENTRY_POINT_GROUP = "layerbench.layers"
DEFAULTS_SUFFIX = "+defaults"
AS_WRITTEN = "as-written"
Factory = Callable[..., nn.Module]


class Entry(NamedTuple):
    factory: str  # module:attribute, below this package
    description: str
    options: tuple[tuple[str, str], ...] = ()


_CVXPY = "peers.cvxpylayers_layer:CvxpyLayersLayer"
BUILT_IN = {
    "mdfp": Entry("own:mdfp", "structured solver; fixed point by conjugate gradients"),
    "kkt": Entry("own:kkt", "structured solver, or any cone program; direct KKT solve"),
    "mdfp-paper": Entry("own:MdfpPaper", "conic solver; the paper's Neumann series"),
    "bpqp": Entry("peers.bpqp:build", "PIQP or conic solver; BPQP's backward QP (a reimplementation)"),
    "cvxpylayers": Entry(_CVXPY, "CvxpyLayer with SCS and LSQR"),
    "cvxpylayers-lsmr": Entry(_CVXPY, "CvxpyLayer with Clarabel and LSMR", (("solver", "clarabel"), ("mode", "lsmr"))),
    "cvxpylayers-dense": Entry(_CVXPY, "CvxpyLayer with Clarabel, dense", (("solver", "clarabel"), ("mode", "dense"))),
    "cvxpylayers-moreau": Entry("peers.cvxpylayers_layer:CvxpyLayersMoreau", "CvxpyLayer with Moreau"),
    "moreau": Entry("peers.moreau_layer:MoreauLayer", "Moreau, through moreau.torch"),
    "proxsuite": Entry("peers.proxsuite_layer:ProxSuiteLayer", "ProxSuite's QPLayer (dense)"),
    "dqp": Entry("peers.dqp_layer:DqpLayer", "dQP"),
    "piqp": Entry("peers.piqp_layer:PiqpLayer", "PIQP, with its own derivative"),
    "osqp": Entry("peers.osqp_layer:OsqpLayer", "OSQP's own torch module"),
    "lpgd": Entry("peers.lpgd_layer:LpgdLayer", "diffcp's Lagrangian proximal gradient"),
    "qpax": Entry("peers.qpax_layer:QpaxLayer", "qpax, in JAX, through DLPack (dense)"),
    "qpth": Entry("peers.qpth_layer:QpthLayer", "qpth, the layer of OptNet (dense)"),
    "pounce": Entry("peers.pounce_layer:PounceLayer", "POUNCE's interior point (dense)"),
    "diffapqp": Entry("peers.diffapqp_layer:DiffapqpLayer", "DiffAPQP, for QPs with fixed matrices"),
    "ffolayer": Entry("peers.ffolayer_layer:FfoLayer", "FFOLayer's QP layer (dense)"),
    "cvxpygen": Entry("peers.cvxpygen_layer:CvxpygenLayer", "CVXPYgen's generated C; it runs only when named"),
}


def layer_names() -> dict[str, str]:
    """Lists the layers.

    Returns:
        The name of every built-in and installed layer, with a line about it.

    Example:
        >>> "kkt" in layer_names()
        True
    """
    built_in = {name: entry.description for name, entry in BUILT_IN.items()}
    plug_ins = metadata.entry_points(group=ENTRY_POINT_GROUP)
    return built_in | {entry.name: f"plug-in {entry.value}" for entry in plug_ins if entry.name not in built_in}


def import_object(path: str) -> Any:
    """The object named `module:attribute`."""
    module, _, attribute = path.partition(":")
    try:
        return getattr(import_module(module), attribute)
    except (ImportError, AttributeError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(f"cannot load {path}: {error}") from error


def outside_module(name: str) -> str | None:
    """The module behind `module:attribute`, or behind the name of a plug-in."""
    if ":" in name:
        return name.partition(":")[0]
    return next((entry.module for entry in metadata.entry_points(group=ENTRY_POINT_GROUP, name=name)), None)


def plain_name(name: str) -> str:
    """A layer's name without its `@solver` and `+` suffixes."""
    return name.partition("+")[0].partition("@")[0]


def find_factory(name: str) -> Factory:
    """What builds the layer of this name; any `@solver`, `+option=value` or `+defaults` is ignored."""
    name = without_options(name).removesuffix(DEFAULTS_SUFFIX).partition("@")[0]
    if name in BUILT_IN:
        return partial(import_object(f"{__package__}.{BUILT_IN[name].factory}"), **dict(BUILT_IN[name].options))
    if name == AS_WRITTEN:
        return import_object(f"{__package__}.peers.as_written:AsWritten")
    if ":" in name:
        return import_object(name)
    for entry in metadata.entry_points(group=ENTRY_POINT_GROUP, name=name):
        try:
            return entry.load()
        except (ImportError, AttributeError) as error:
            raise LayerUnavailableError(f"the plug-in {entry.value} does not load: {error}") from error
    raise ValueError(f"unknown layer {name!r}; choose from {', '.join(layer_names())}, or give module:Class")


def takes_option(name: str, option: str) -> bool:
    """Whether what builds the layer has this keyword, beside the spec and `tol`."""
    try:
        inspect.signature(find_factory(name)).bind_partial(None, tol=None, **{option: None})
    except TypeError:
        return False
    return True


def _set_up_named(name: str) -> SetUp:
    layer, _, variant = name.removesuffix(DEFAULTS_SUFFIX).partition("@")
    return SET_UPS.get(layer, {}).get(variant, SetUp({"solver": variant}))


@outside_inference_mode
def make_layer(name: str, spec: Spec, tol: float = 1e-6, **options: Any) -> nn.Module:
    """Builds a layer by its name.

    Args:
        name: One of `layer_names()`, or `module:Class`. `name@X` builds a peer in its set-up X, or else is short for
            `solver=X`. `name+defaults` is short for `defaults=True`, and `name+option=value` for that option.
        spec: A CvxpyProblem, a family or a ProblemSpec.
        tol: The accuracy that is asked for.
        options: Those of the layer, below.

    Options:
        solver: For our layers and `bpqp`, what solves the forward pass: "conic", "clarabel", "mosek", "piqp" or "osqp",
            and on a portfolio also "structured" or "torch". With "cuda", `kkt` solves on the GPU.
            For `cvxpylayers`, `moreau` and `dqp`, one of their own.
        on_failure: For `kkt`. With "skip", a member that is not solved gets zeros and passes no gradient back.
        smoothing: For `kkt`, the weight of a logarithmic barrier, which gives a linear program a gradient.
        max_terms, step_size: For `mdfp-paper`, those of its Neumann series.
        defaults: For a peer, whether its library runs at its own settings.
        objective_scale: For most peers, a factor for the objective that their library gets.
        mode: For `cvxpylayers`, the solver of its backward pass: "lsqr", "lsmr" or "dense".
        step: For `lpgd`, the size of its perturbation.
        patient: For `qpth`, whether it goes on after steps that bring no gain.
        settings: For `piqp`, a mapping of its own settings, which replace ours.

    Returns:
        A module that is called with the problem's inputs. It pickles as these arguments.

    Raises:
        ValueError: The name, the spec or an option is unknown or bad.
        LayerUnavailableError: The layer cannot run on this machine or this spec.

    Example:
        >>> make_layer("kkt", Projection(2))(torch.tensor([[1.0, 0.5]]))
        tensor([[0.7500, 0.2500]])
    """
    require_spec(spec)
    layer = _built(name, spec, tol, options)
    if isinstance(layer, BaseLayer) and plain_name(name) in BUILT_IN:
        layer.pickle_as(partial(make_layer, name, spec, tol, **options))
    return layer


def _built(name: str, spec: Spec, tol: float, options: dict[str, Any]) -> nn.Module:
    factory = find_factory(name)
    options = options_in(name) | options
    name = without_options(name)
    if name.endswith(DEFAULTS_SUFFIX):
        options = {"defaults": True, **options}
    if "@" in name:
        set_up = _set_up_named(name)
        options = {**set_up.options, **options}
        tol = require_number("tol", tol, positive=True) * set_up.tightening
    try:
        inspect.signature(factory).bind(spec, tol=tol, **options)
    except TypeError as error:
        known = ", ".join(SET_UPS.get(plain_name(name), ()))
        hint = f"; its set-ups are {known}" if known and "@" in name else ""
        raise ValueError(f"cannot build layer {name!r} from (spec, tol={tol}, **{options}): {error}{hint}") from error
    try:
        return factory(spec, tol=tol, **options)
    except AttributeError as error:
        if error.obj is spec and not isinstance(spec, ProblemSpec):
            raise LayerUnavailableError(f"it is made for portfolios: it asks for spec.{error.name}") from error
        raise
