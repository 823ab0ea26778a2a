"""What one pipeline stage computes, holds and exchanges."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from delta_ocs.workload.collectives import ONE_RANK, Collective, Group


class FlatRing(NamedTuple):
    """A ring over all n data-parallel ranks of a shard, several of which lie in each replica."""

    share: float
    """(n − 1)/n: the share of a buffer that crosses each hop in a reduce-scatter or an all-gather."""
    inner_load: float
    """What a NIC sends on a hop inside a replica, over what it sends on a hop between two, which all NICs share."""


class Buffers(NamedTuple):
    """Weights that one ring keeps equal, as on a Stage."""

    gradient_bytes: float
    parameter_bytes: float | None
    flat_ring: FlatRing | None
    split_over: Group


@dataclass(frozen=True)
class Stage:
    """One pipeline stage. The passes are per micro-batch, and the sizes are per GPU."""

    forward_seconds: float
    backward_seconds: float
    gradient_bytes: float
    optimizer_seconds: float = 0.0
    parameter_bytes: float | None = None
    """The weights that a distributed optimizer gathers after its step. All stages of a job have them, or none."""
    flat_ring: FlatRing | None = None
    """Left out, the ring has one member in each replica that holds the same weights."""
    weight_backward_seconds: float | None = None
    """The part of the backward pass that a schedule may put off: the weights' gradients. The default is half."""
    collectives: tuple[Collective, ...] = ()
    split_over: Group = ONE_RANK
    """The ranks that hold one copy of the weights between them. The ring joins replicas that hold the same part."""
    expert_buffers: Buffers | None = None
    """The experts' weights, where they are split over other replicas than the rest, and so need their own ring."""

    @property
    def buffers(self) -> tuple[Buffers, ...]:
        """One for each of its rings."""
        own = Buffers(self.gradient_bytes, self.parameter_bytes, self.flat_ring, self.split_over)
        return (own, self.expert_buffers) if self.expert_buffers else (own,)

    @property
    def groups(self) -> set[Group]:
        return {each.group for each in self.collectives} | {each.split_over for each in self.buffers}

    def pass_seconds(self, letter: str) -> float:
        """The time of a pass of a schedule's table, for all the stage's chunks together."""
        weights = self.backward_seconds / 2 if self.weight_backward_seconds is None else self.weight_backward_seconds
        backward = self.backward_seconds
        return {"F": self.forward_seconds, "B": backward, "I": backward - weights, "W": weights}[letter]

    def scaled(self, compute_scale: float) -> "Stage":
        """The stage if it takes so many times as long to compute."""
        weights = self.weight_backward_seconds
        return replace(
            self,
            forward_seconds=self.forward_seconds * compute_scale,
            backward_seconds=self.backward_seconds * compute_scale,
            optimizer_seconds=self.optimizer_seconds * compute_scale,
            weight_backward_seconds=None if weights is None else weights * compute_scale,
        )

    def figures(self) -> list[float]:
        """All its times and sizes."""
        figures = [*map(self.pass_seconds, "FBW"), self.optimizer_seconds]
        figures += [collective.size_bytes for collective in self.collectives]
        for buffers in self.buffers:
            figures += [buffers.gradient_bytes, buffers.parameter_bytes or 0, *(buffers.flat_ring or ())]
        return figures
