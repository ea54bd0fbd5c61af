"""What an audit concludes about the script's own layer."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from ...problems.parametric.sampled import Library
from ..plan.settings import RunSettings
from ..store.records import Record
from ..verdicts.errors import Errors, judge
from ..verdicts.verdict import Finding, Kind, Status, Verdict
from .examination import Examination
from .failures import Cause
from .recording import WatchedLayer
from .switch import Edit, Needs, switch_to, widened_handlers

_MOSTLY = 0.5  # of the members
_FAR_SHORTER = 0.1
_NO_MERE_NOISE = 1.0  # the error of a gradient that should be zero, which is over the floor for such errors


@dataclass(frozen=True)
class Judgement:
    layer: WatchedLayer
    found: Examination
    settings: RunSettings
    own: Record | None
    """Of the script's own layer on the sample, if that could be timed."""
    failure_files: Mapping[int, str]
    """By the call's count."""

    # What is true of it.

    @property
    def is_smoothed(self) -> bool:
        return bool(self.layer.origin.settings.get("smoothing"))

    @property
    def skips(self) -> bool:
        return self.layer.origin.settings.get("on_failure") == "skip"

    @property
    def has_surrogate(self) -> bool:
        """Whether it was told to give something other than the gradient."""
        return self.layer.library is Library.CVXPYLAYERS and str(self.layer.solver_args.get("mode")).startswith("lpgd")

    @cached_property
    def replayed(self) -> list[str]:
        """The inputs whose gradients could be judged only by solving again, with a random cotangent."""
        judged = () if self.own is None else self.own.errors.gradients
        return [name for name in self.found.learned if name in judged and name not in self.found.errors.gradients]

    @cached_property
    def errors(self) -> Errors:
        errors = self.found.errors
        again = {} if self.own is None else {name: self.own.errors.gradients[name] for name in self.replayed}
        return Errors(errors.solution, errors.gradients | again, None)

    @cached_property
    def flat(self) -> list[str]:
        """The learned inputs whose true gradient is zero, or mostly zero and nothing beside the script's."""
        names = []
        for name in self.found.learned:
            way = self.found.directions.get(name)
            is_always_zero = way is not None and way.zeros == way.in_the_loss
            is_dwarfed = (
                way is not None
                and way.zeros > _MOSTLY * way.in_the_loss
                and way.true_length < _FAR_SHORTER * way.own_length
            )
            if name in self.found.linear_costs or is_always_zero or is_dwarfed:
                names.append(name)
        return names

    @property
    def may_learn_by_its_error(self) -> bool:
        """Whether an exact gradient could stop its learning. An optimiser such as Adam follows even a tiny one."""
        errors = self.errors.gradients
        is_any_used = any(
            name in self.found.linear_costs or name not in errors or errors[name].size > _NO_MERE_NOISE
            for name in self.flat
        )
        return is_any_used or 0 < len(self.flat) == len(self.found.learned)

    @property
    def surrogates(self) -> list[str]:
        """The inputs whose gradients are not judged, since they are meant to differ from a true one of zero."""
        return self.flat if self.has_surrogate else []

    @property
    def makes_up_answers(self) -> bool:
        return self.found.unsolvable is not None and not self.skips

    def is_only_averaged(self, verdict: Verdict) -> bool:
        """Whether all that is wrong is qpth's mean for a shared part, which no setting changes."""
        faults = verdict.of_kind(Kind.WRONG_SOLUTION, Kind.WRONG_GRADIENT)
        return bool(faults) and all(fault.subject in self.found.averaged for fault in faults)

    def needs_a_fix(self, verdict: Verdict) -> bool:
        return verdict.status == Status.INACCURATE and not self.is_only_averaged(verdict)

    def needs_no_fix(self, verdict: Verdict) -> bool:
        """A verdict that is in doubt meets neither this nor `needs_a_fix`."""
        return verdict.status == Status.OK or self.is_only_averaged(verdict)

    @property
    def is_wrong_only_in_the_script(self) -> bool:
        """Whether its errors were gone when it solved the sample again, so that any setting would seem a fix."""
        return self.needs_a_fix(self.verdict) and self.own is not None and self.needs_no_fix(self.own.verdict)

    def has_fault(self, *causes: Cause) -> bool:
        return any(fault.cause in causes for failure in self.found.failures for fault in failure.faults)

    @cached_property
    def verdict(self) -> Verdict:
        """On its answers and gradients. It is ok only if every gradient that the script needs was judged."""
        if self.errors.solution is None or self.is_smoothed:
            return Verdict(Status.NO_REFERENCE, (Finding(Kind.NO_REFERENCE, detail=self.found.no_reference),))
        judged = {name: error for name, error in self.errors.gradients.items() if name not in self.surrogates}
        verdict = judge(
            self.errors._replace(gradients=judged), self.settings.max_weight_error, self.settings.max_gradient_error
        )
        unjudged = [Finding(Kind.GRADIENT_NOT_JUDGED, name) for name in self.found.learned if name not in judged]
        return Verdict(Status.NO_REFERENCE, tuple(unjudged)) if verdict.status == Status.OK and unjudged else verdict

    @property
    def is_wrong(self) -> bool:
        return self.verdict.status == Status.INACCURATE or self.makes_up_answers or self.has_fault(Cause.SOLVER)

    # What another layer must do in its place.

    @property
    def must_keep_its_gradient(self) -> bool:
        return self.is_smoothed or self.may_learn_by_its_error

    @property
    def passes_failures(self) -> bool:
        """Whether its layer returned for a member for which `kkt` would raise."""
        has_returned_nan = any(not failure.error for failure in self.found.failures)
        return bool(self.found.calls_that_kkt_refuses) or has_returned_nan

    @property
    def needs(self) -> Needs:
        """A script that catches a failure must keep getting one."""
        skipping = self.skips or (self.passes_failures and not self.layer.handlers)
        return Needs(skipping, self.found.widens)

    @property
    def has_bad_inputs(self) -> bool:
        return self.has_fault(Cause.NON_FINITE_INPUT, Cause.BAD_INPUT)

    @property
    def meets_failures(self) -> bool:
        return self.passes_failures or self.skips or bool(self.found.failed_calls or self.layer.handlers)

    def edits_for(self, name: str) -> list[Edit]:
        """The change that puts this layer in its place, and then those to the script's handlers."""
        layer = self.layer
        handlers = widened_handlers(layer.handlers, not self.needs.skipping, self.has_bad_inputs)
        return [switch_to(name, layer.site, layer.origin, self.needs), *handlers]
