"""Notes the calls of a script's layers, and keeps a bounded sample of each layer's inputs on disk."""

import enum
import functools
import hashlib
import inspect
import json
import os
import re
import sys
import warnings
import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...problems.parametric.files import write_problem
from ...problems.parametric.form import dense_qp
from ...problems.parametric.sampled import Call, Origin, Sampled, as_call, name_parameters
from ...problems.storage import write_json
from .sites import Site

INDEX, INDEX_FORMAT = "audit.json", "layerbench-audit"
_LAST_MEMBERS, _EARLIER_MEMBERS, _EARLIER_CALLS = 64, 8, 4
_CALL_BYTES = 2**25
_PROBLEMS_A_SITE, _PROBLEMS = 3, 12


def _plain(settings: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """The settings as JSON holds them, or why it cannot."""

    def convert(value: Any) -> Any:
        if isinstance(value, enum.Enum | np.generic):
            return value.name if isinstance(value, enum.Enum) else value.item()
        raise TypeError(f"its settings hold a {type(value).__name__}, which cannot be stored as data")

    try:
        return json.loads(json.dumps(settings, default=convert)), ""
    except TypeError as error:
        return {}, str(error)


@dataclass
class _Seen:
    """One distinct problem. Earlier calls are kept at doubling counts, and thinned, so that they span the run."""

    site: Site
    file: str
    problem: Sampled  # without calls
    origin: Origin
    calls: int = 0
    earlier: list[Call] = field(default_factory=list)
    last: Call | None = None
    learned: set[str] = field(default_factory=set)

    def _cut(self, values: Sequence[Any], members: int) -> Call:
        parameters = self.problem.form.parameters
        batched = [len(value.shape) > len(own.shape) for value, own in zip(values, parameters, strict=True)]
        each = sum(8 * value[0].numel() for value, has_axis in zip(values, batched, strict=True) if has_axis)
        members = min(members, max(1, _CALL_BYTES // max(each, 1)))
        return as_call(
            parameters,
            [value[:members] if has_axis else value for value, has_axis in zip(values, batched, strict=True)],
        )

    def add(self, values: Sequence[Any]) -> bool:
        """Returns whether it is time to write."""
        self.last = self._cut(values, _LAST_MEMBERS)
        self.calls += 1
        if torch.is_grad_enabled():
            self.learned |= {
                name for name, value in zip(self.problem.feeds, values, strict=True) if value.requires_grad
            }
        if is_due := self.calls.bit_count() == 1:
            self.earlier.append(self._cut(values, _EARLIER_MEMBERS))
            del self.earlier[1 : 1 + (len(self.earlier) > _EARLIER_CALLS + 1)]
        return is_due

    def sample(self) -> Sampled:
        """The last call comes first, so that it is judged even if the oracle has time for no other."""
        assert self.last is not None
        earlier = self.earlier[:-1] if self.calls.bit_count() == 1 else self.earlier
        origin = self.origin._replace(learned=tuple(name for name in self.problem.feeds if name in self.learned))
        return Sampled(self.problem.form, [self.last, *earlier], origin, tree=self.problem.tree)


def _identity(statement: Any) -> Any:
    """The same for equal models, since many scripts build their layer anew for every call."""
    from ...problems.parametric.tree import to_tree

    try:
        tree = to_tree(statement)
    except Exception:  # then only this very model is the same
        return statement.problem
    text = re.sub(r'"(var|param)\d+"', "", json.dumps(tree.content))
    return hashlib.sha256(b"|".join([text.encode(), *(array.tobytes() for array in tree.arrays)])).digest()


class Recorder:
    def __init__(self, folder: Path, most_calls: int) -> None:
        self.folder, self.most_calls, self.calls, self.process = folder, most_calls, 0, os.getpid()
        self.seen: dict[Any, _Seen] = {}
        self.notes: dict[Site, str] = {}
        self.is_cut_short = False

    def watch_cvxpylayers(self, module: Any) -> None:
        from ...problems.parametric.canonical import Statement, canonicalise

        kind, built = module.CvxpyLayer, weakref.WeakKeyDictionary()
        construct, forward = kind.__init__, kind.forward

        @functools.wraps(construct)
        def watched_construct(layer: Any, *arguments: Any, **keywords: Any) -> None:
            construct(layer, *arguments, **keywords)
            _, problem, parameters, variables, *_ = (
                given := inspect.signature(construct).bind(layer, *arguments, **keywords).arguments
            ).values()
            settings = dict(list(given.items())[4:])
            statement = Statement(problem, list(parameters), list(variables), bool(settings.get("gp")))
            built[layer] = (
                Site.of_caller(),
                statement,
                _identity(statement),
                name_parameters(parameters),
                _plain(settings),
            )

        @functools.wraps(forward)
        def watched_forward(layer: Any, *values: Any, **keywords: Any) -> Any:
            if layer not in built:  # a copy of a layer has the same context as far as we need it
                context = layer.ctx
                statement = Statement(context.problem, list(context.parameters), list(context.variables), context.gp)
                identity = _identity(statement)
                unknown = (
                    Site.of_caller(),
                    statement,
                    identity,
                    name_parameters(context.parameters),
                    ({}, "it was loaded, so its settings are unknown"),
                )
                built[layer] = next((known for known in list(built.values()) if known[2] == identity), unknown)
            site, statement, identity, names, (settings, fault) = built[layer]
            # A warm start would hand each timed repeat the answer.
            call_settings, call_fault = _plain(
                {name: value for name, value in keywords.items() if name != "warm_start"}
            )
            origin = Origin("cvxpylayers", settings, call_settings, (), fault or call_fault)

            def make() -> Sampled:
                return Sampled(canonicalise(statement, names), (), statement=statement)

            return self._call(lambda: forward(layer, *values, **keywords), site, identity, make, origin, values)

        kind.__init__, kind.forward = watched_construct, watched_forward

    def watch_qpth(self, module: Any) -> None:
        construct = module.QPFunction

        @functools.wraps(construct)
        def watched_construct(*arguments: Any, **keywords: Any) -> Any:
            function, site = construct(*arguments, **keywords), Site.of_caller()
            settings, fault = _plain(dict(inspect.signature(construct).bind(*arguments, **keywords).arguments))

            def watched(*parts: Any) -> Any:
                sizes = tuple(part.shape[-1] if part.numel() else 0 for part in parts[1::2])
                values, origin = [part for part in parts if part.numel()], Origin("qpth", settings, {}, (), fault)
                return self._call(
                    lambda: function(*parts), site, sizes, lambda: Sampled(dense_qp(*sizes), ()), origin, values
                )

            return watched

        module.QPFunction = watched_construct

    def _call(
        self,
        solve: Callable[[], Any],
        site: Site,
        identity: Any,
        make: Callable[[], Sampled],
        origin: Origin,
        values: Sequence[Any],
    ) -> Any:
        key = (site, identity, json.dumps(origin))
        try:
            outputs = solve()
        except Exception as error:
            self.notes[site] = f"a call raised {type(error).__name__}: {' '.join(str(error).split())[:200]}"
            if key not in self.seen:  # otherwise a call with no solution would spoil the verdict on the others
                self._note(key, make, origin, values)
            raise
        self._note(key, make, origin, values)
        self.calls += 1
        if self.calls == self.most_calls and os.getpid() == self.process:
            self.is_cut_short = True
            self.write()
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(0)  # an exception could be caught by the script
        return outputs

    def _note(self, key: Any, make: Callable[[], Sampled], origin: Origin, values: Sequence[Any]) -> None:
        site = key[0]
        try:
            if key not in self.seen:
                count = Counter(seen.site for seen in self.seen.values())[site]
                if count == _PROBLEMS_A_SITE or len(self.seen) == _PROBLEMS:
                    raise ValueError("it has more distinct problems than are kept")
                state = np.random.get_state()
                with warnings.catch_warnings(action="ignore"):
                    _ = (problem := make()).tree
                np.random.set_state(state)  # cvxpy's tests of definiteness may draw from it
                stem = re.sub(r"\W+", "-", re.sub(r"\.(py|ipynb)", "", str(site))) + f"-{count + 1}" * (count > 0)
                taken = {seen.file for seen in self.seen.values()}
                self.seen[key] = _Seen(site, f"{stem}{'+' * (f'{stem}.npz' in taken)}.npz", problem, origin)
            if self.seen[key].add(values):
                self.write(self.seen[key])
        except Exception as error:  # nothing here may stop the script
            self.notes.setdefault(site, f"a call was not kept, because {error}")

    def write(self, only: _Seen | None = None) -> None:
        if os.getpid() != self.process:
            return
        kept = [seen for seen in self.seen.values() if seen.last is not None]
        for seen in [only] if only else kept:
            write_problem(self.folder / seen.file, seen.sample())
        problems = [{"file": seen.file, "site": seen.site, "calls": seen.calls} for seen in kept]
        notes = [f"At {site}, {note.rstrip('.')}." for site, note in self.notes.items()]
        write_json(
            self.folder / INDEX, INDEX_FORMAT, {"problems": problems, "notes": notes, "cut_short": self.is_cut_short}
        )
