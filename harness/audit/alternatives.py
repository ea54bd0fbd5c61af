"""What could take the place of a script's layer, and what that would gain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ...layers.registry import AS_WRITTEN
from ..paired.intervals import Interval
from ..paired.standings import rank
from ..store.records import Record
from .judgement import Judgement
from .replay import Replay

OURS = "kkt"
_WORTH_A_CHANGE = 1.2
_MOST_REPLAYS = 3


class Turns(NamedTuple):
    own_seconds: float
    gain: Interval

    @property
    def other_seconds(self) -> float:
        """By the paired ratio. Its own median would differ a little, by the noise that pairing removes."""
        return self.own_seconds / self.gain.ratio


def right_others(judgement: Judgement, records: Sequence[Record]) -> list[Record]:
    """Those that could take its place, the fastest first. Only ours tells each member's failure, or skips it."""
    right = [record for record in records if record.is_ok and record.differentiates_only is None]
    others = [record for record in right if record.layer != AS_WRITTEN]
    if judgement.meets_failures:
        others = [record for record in others if record.layer == OURS]
    return sorted(others, key=lambda record: rank(record.columns))


@dataclass(frozen=True)
class Candidates:
    """The other layers."""

    judgement: Judgement
    records: Sequence[Record]
    """Of every layer on the sample, the script's own among them."""
    build_seconds: Mapping[str, float] | None
    """If the script often builds its layer again: what that costs, for its own and for the likeliest others."""
    replays: Mapping[str, Replay] = field(default_factory=dict)
    """Of the script's calls, through each layer that was the best until its replay failed, and then the best."""

    @property
    def faults(self) -> dict[str, str]:
        return {name: replay.fault for name, replay in self.replays.items() if replay.fault}

    def with_building(self, layer: str, seconds: float) -> float:
        """A layer's time on the sample, if it were built as often as the script builds its own."""
        if self.build_seconds is None:
            return seconds
        watched = self.judgement.layer
        builds_for_a_call = watched.rebuilds.times / (watched.count - 1)
        return seconds + builds_for_a_call * self.judgement.found.calls_in_sample * self.build_seconds[layer]

    @property
    def best(self) -> Record | None:
        if len(self.faults) >= _MOST_REPLAYS:
            return None
        others = [record for record in right_others(self.judgement, self.records) if record.layer not in self.faults]
        if self.build_seconds is not None:
            others = [record for record in others if record.layer in self.build_seconds]
        return min(others, key=lambda record: self.with_building(record.layer, record.seconds), default=None)


@dataclass(frozen=True)
class Alternatives:
    """All that was tried."""

    candidates: Candidates
    turns: Turns | None
    """If the script's own layer was paired with the best candidate."""
    fixes: Sequence[Record]
    """Of the script's own layer with tighter settings, in the order in which they were tried."""
    start_up_seconds: float | None
    """What the best candidate would add once to the script, if that could be measured."""

    @property
    def judgement(self) -> Judgement:
        return self.candidates.judgement

    @property
    def smallest_fix(self) -> Record | None:
        return next((record for record in self.fixes if self.judgement.needs_no_fix(record.verdict)), None)

    @property
    def gain(self) -> float | None:
        """How many times as fast the best candidate would be in the script. None if no pairing told them apart."""
        best = self.candidates.best
        if self.turns is None or best is None or self.turns.gain.is_a_tie:
            return None
        own = self.candidates.with_building(AS_WRITTEN, self.turns.own_seconds)
        return own / self.candidates.with_building(best.layer, self.turns.other_seconds)

    @property
    def is_good_enough(self) -> bool:
        """Whether nothing is wrong with the script's own layer, and no right one is clearly faster."""
        return not self.judgement.is_wrong and (self.gain is None or self.gain < _WORTH_A_CHANGE)

    @property
    def advised(self) -> Record | None:
        """The layer to switch to, if any. The script's calls have been replayed through it."""
        best = self.candidates.best
        if best is None or best.layer not in self.candidates.replays:
            return None
        return None if self.is_good_enough and self.judgement.own is not None else best

    def seconds_saved_by(self, best: Record) -> float:
        """In the script's calls and builds, by the replay. It is never more than the pairing allows."""
        layer = self.judgement.layer
        seconds = layer.count * self.candidates.replays[best.layer].seconds_for_a_call
        if self.candidates.build_seconds is None:
            seconds += layer.rebuilds.seconds
        else:
            seconds += layer.rebuilds.times * self.candidates.build_seconds[best.layer]
        if self.gain is not None and layer.devices == ["cpu"]:
            seconds = max(seconds, layer.seconds / self.gain)
        return layer.seconds - seconds
