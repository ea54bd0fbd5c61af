"""Makes the layers of cvxpylayers, qpth and layerbench tell a `Recorder` of their calls."""

from __future__ import annotations

import enum
import functools
import inspect
import json
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module, metadata
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from .log import Builds
from .recorder import LayerEntry, Recorder
from .source import Site

_TOKEN = "_layerbench_audit"  # a string on the layer, so that a copy of it is known too


@functools.lru_cache(maxsize=None)
def _version(distribution: str) -> str:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return ""


class _Settings(NamedTuple):
    text: str
    fault: str = ""  # why they cannot be stored

    @classmethod
    def of(cls, given: Mapping[str, object]) -> _Settings:
        def convert(value: object) -> object:
            if isinstance(value, enum.Enum):
                return value.name
            if isinstance(value, np.generic):
                return value.item()
            raise TypeError(f"its settings hold a {type(value).__name__}, which cannot be stored as data")

        try:
            return cls(json.dumps(dict(given), default=convert, sort_keys=True))
        except TypeError as error:
            return cls("{}", str(error))


class _Built(NamedTuple):
    layer: LayerEntry
    model: int


class _Modules:
    """The layers of one library that are built from a cvxpy model."""

    def __init__(self, recorder: Recorder, library: str, version: str) -> None:
        self._recorder = recorder
        self._library = library
        self._version = version
        self._tokens: dict[_Built, str] = {}
        self._built: dict[str, _Built] = {}
        self._building_seconds = 0.0  # since the last layer was noted
        self._builds: dict[_Built, Builds] = {}  # since its last call

    @contextmanager
    def building(self) -> Iterator[None]:
        """Its time counts for the next layer that is noted."""
        start = time.perf_counter()
        yield
        self._building_seconds += time.perf_counter() - start

    def _count_build(self, built: _Built, seconds: float) -> None:
        earlier = self._builds.get(built, Builds())
        self._builds[built] = Builds(earlier.times + 1, earlier.seconds + seconds)

    def note(self, module: nn.Module, site: Site, statement: Sequence[Any], given: Mapping[str, object]) -> None:
        """`statement` is the problem, its parameters, its variables and whether it is geometric."""
        vars(module)[_TOKEN] = ""
        seconds = self._building_seconds
        self._building_seconds = 0.0
        with self._recorder.guarded(site):
            from .models import log_model

            model = log_model(self._recorder.log, *statement)
            settings = _Settings.of(given)
            layer = LayerEntry(site, self._library, self._version, model.shape, settings.text, fault=settings.fault)
            built = _Built(layer, model.number)
            token = self._tokens.setdefault(built, uuid.uuid4().hex)
            self._built[token] = built
            vars(module)[_TOKEN] = token
            self._count_build(built, seconds)

    def is_new(self, module: nn.Module) -> bool:
        """Whether it was built by another process, and unpickled."""
        token = vars(module).get(_TOKEN)
        return token != "" and token not in self._built

    def call(
        self, forward: Callable[..., Any], module: nn.Module, values: Sequence[Any], keywords: dict[str, Any]
    ) -> Any:
        built = self._built.get(vars(module).get(_TOKEN, ""))
        if built is None:
            return forward(module, *values, **keywords)
        # A warm start would hand each timed repeat the answer.
        settings = _Settings.of({name: value for name, value in keywords.items() if name != "warm_start" and value})
        layer = built.layer._replace(call_settings=settings.text, fault=built.layer.fault or settings.fault)
        builds = self._builds.pop(built, Builds())
        return self._recorder.call(partial(forward, module, **keywords), values, layer, built.model, builds)


def watch_cvxpylayers(module: ModuleType, recorder: Recorder) -> None:
    kind = module.CvxpyLayer
    construct = kind.__init__
    forward = kind.forward
    signature = inspect.signature(construct)
    modules = _Modules(recorder, "cvxpylayers", _version("cvxpylayers"))

    def note_unpickled(layer: nn.Module) -> None:
        site = recorder.source.site_of_caller(kind)
        context: Any = getattr(layer, "ctx", None)
        if getattr(context, "problem", None) is None:
            recorder.miss(site, "the layer was unpickled, and this release of cvxpylayers keeps no model in it")
            return
        options = getattr(context.solver_ctx, "options", None)
        settings = {"solver": context.solver, "gp": context.gp, "solver_args": options}
        statement = (context.problem, context.parameters, context.variables, context.gp)
        modules.note(layer, site, statement, {name: value for name, value in settings.items() if value})

    @functools.wraps(construct)
    def watched_construct(layer: nn.Module, *arguments: Any, **keywords: Any) -> None:
        with modules.building():
            construct(layer, *arguments, **keywords)
        given = list(signature.bind(layer, *arguments, **keywords).arguments.items())
        settings = dict(given[4:])
        statement = (*(value for _, value in given[1:4]), bool(settings.get("gp")))
        modules.note(layer, recorder.source.site_of_caller(kind), statement, settings)

    @functools.wraps(forward)
    def watched_forward(layer: nn.Module, *values: Tensor, **keywords: Any) -> Any:
        if modules.is_new(layer):
            note_unpickled(layer)
        return modules.call(forward, layer, values, keywords)

    kind.__init__ = watched_construct
    kind.forward = watched_forward


def _call_with_parts(
    recorder: Recorder, solve: Callable[..., Tensor], parts: Sequence[Any], layer: LayerEntry
) -> Tensor:
    """An absent constraint is left out of the log."""
    present = [index for index, part in enumerate(parts) if isinstance(part, Tensor) and part.numel()]
    sizes = [parts[index].shape[-1:] if index in present else () for index in (1, 3, 5)]
    shape = json.dumps([size[0] if size else 0 for size in sizes])

    def with_absent(*values: Tensor) -> Tensor:
        return solve(*(values[present.index(index)] if index in present else part for index, part in enumerate(parts)))

    values = [parts[index] for index in present]
    return recorder.call(with_absent, values, layer._replace(shape=shape), None, Builds())


def watch_qpth(module: ModuleType, recorder: Recorder) -> None:
    construct = module.QPFunction
    signature = inspect.signature(construct)

    @functools.wraps(construct)
    def watched_construct(*arguments: Any, **keywords: Any) -> Callable[..., Tensor]:
        function = construct(*arguments, **keywords)
        site = recorder.source.site_of_caller(watched_construct)
        settings = _Settings.of(signature.bind(*arguments, **keywords).arguments)
        layer = LayerEntry(site, "qpth", _version("qpth"), "", settings.text, fault=settings.fault)
        return lambda *parts: _call_with_parts(recorder, function, parts, layer)

    vars(module)["QPFunction"] = watched_construct


def watch_layerbench(module: ModuleType, recorder: Recorder) -> None:
    """Only the public names are patched, so a layer that one of them builds for itself is not logged twice."""
    make_layer = module.make_layer
    solve_qp = module.solve_qp
    modules = _Modules(recorder, "make_layer", _version("layerbench"))
    watched_kinds = set()
    problem_kind = import_module("layerbench.problems").CvxpyProblem
    problem_kind.__init__ = modules.building()(problem_kind.__init__)

    def watch_kind(kind: type[nn.Module]) -> None:
        forward = kind.forward
        if not watched_kinds.intersection(kind.__mro__):
            watched_kinds.add(kind)
            kind.forward = lambda layer, *values, **keywords: modules.call(forward, layer, values, keywords)  # pyright: ignore[reportAttributeAccessIssue]

    @functools.wraps(make_layer)
    def watched_make_layer(name: str, spec: object, tol: float = 1e-6, **options: Any) -> nn.Module:
        with modules.building():
            layer = make_layer(name, spec, tol, **options)
        statement = getattr(spec, "statement", None)
        if statement is not None:
            watch_kind(type(layer))
            site = recorder.source.site_of_caller(watched_make_layer)
            modules.note(layer, site, statement, {"name": name, "tol": tol, **options})
        return layer

    @functools.wraps(solve_qp)
    def watched_solve_qp(*arguments: Any, **keywords: Any) -> Tensor:
        given = dict(inspect.signature(solve_qp).bind(*arguments, **keywords).arguments)
        parts = [given.pop(name, None) for name in ("P", "q", "G", "h", "A", "b")]
        settings = _Settings.of(given)
        site = recorder.source.site_of_caller(watched_solve_qp)
        layer = LayerEntry(site, "solve_qp", _version("layerbench"), "", settings.text, fault=settings.fault)
        return _call_with_parts(recorder, partial(solve_qp, **given), parts, layer)

    for watched in (watched_make_layer, watched_solve_qp):
        watched.__module__ = module.__name__  # so that it can be pickled
        vars(module)[watched.__name__] = watched
