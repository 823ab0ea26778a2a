"""TrainingJob: what a tenant asks for, and what it got."""

from typing import Annotated, ClassVar, Literal

from pydantic import AwareDatetime, Field

from delta_operator.api.base import BlockName, Conditions, Count, Model, Resource, ShortNamed
from delta_operator.api.job_rules import JOB_RULES
from delta_operator.api.job_spec import JobSpec, Placement
from delta_operator.api.pods import SeenWorkload
from delta_operator.api.units import duration_text, ratio_text

MAX_LINKS = 65_536
MAX_DRAINS = 1024
MAX_RATES_BYTES = 128 * 1024
"""For one topology. A job publishes two."""
MAX_RATES = MAX_RATES_BYTES // 12

Phase = Literal["Pending", "Configuring", "Ready", "Finished", "Failed"]


class LinkCircuits(Model):
    """Two blocks, and the circuits between them."""

    a: BlockName
    """The block whose name sorts first."""
    b: BlockName
    """The other block."""
    circuits: Count
    """How many circuits join them."""


_RUN = r"[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?"
_SET = rf"{_RUN}(,{_RUN})*"
_Segment = Annotated[tuple[Annotated[float, Field(ge=0)], ...], Field(min_length=3, max_length=3)]


class PublishedRate(Model):
    """How fast some transfers must run."""

    transfers: str = Field(
        max_length=MAX_RATES_BYTES,
        pattern=rf"^((fwd|bwd)/r{_SET}/s[0-9]+/m{_SET}|embed/r{_SET}/s[0-9]+/s[0-9]+"
        rf"|send/r{_SET}/s[0-9]+/s[0-9]+/m{_SET}"
        rf"|(sync|gather)/r{_SET}/s[0-9]+/(next|previous)(/m{_SET})?)$",
    )
    """Their kind, sending replicas, sending stage and micro-batches, such as fwd/r0-6:2/s1/m0,3-47, where 0-6:2 is
    every second one from 0 to 6. A sync or a gather names the ring neighbour that it goes to, next or previous. A
    sync that is sent chunk by chunk counts its pieces too, as in sync/r0-7/s2/next/m1. Under a schedule other than
    Megatron's two, a stage's sends to one other stage are counted together, as in send/r0-7/s2/s3/m0-15."""
    segments: tuple[_Segment, ...] = Field(min_length=1, max_length=MAX_RATES)
    """Each is [start, end, bytesPerSecond], for all flows of one transfer together. Times are in seconds from the
    moment that sender and receiver have both reached the transfer."""


Rates = Annotated[tuple[PublishedRate, ...], Field(max_length=MAX_RATES)]


class Topology(Model):
    """A set of circuits, and the speed that they give."""

    iteration_seconds: float | None = None
    """The predicted time of one iteration."""
    nct: float | None = None
    """Normalized communication time: the delay that the network adds, over the delay that a non-blocking one would
    add. Left out when that one adds none."""
    worst_loss: float | None = None
    """The largest share of time that it loses to the best topology for the true compute times, if those are within
    the uncertainty: 0.004 is 0.4%. Given for the guaranteed circuits of a job that Auto planned."""
    ports: Count
    """The ports used: two for each circuit."""
    links: tuple[LinkCircuits, ...] = Field(max_length=MAX_LINKS)
    """The circuits, link by link."""
    rates: Rates | None = None
    """What the hosts must enforce for the predicted time to hold. Left out under fair sharing."""


class Draining(Model):
    """Loans that have been recalled, or guaranteed circuits that have been replaced."""

    until: AwareDatetime
    """When they will be removed."""
    links: tuple[LinkCircuits, ...] = Field(max_length=MAX_LINKS)
    """How many, link by link."""


class Rounded(Model):
    """Figures of this status as text, for kubectl's columns. Programs should read the numbers instead."""

    iteration: str | None = Field(default=None, max_length=32)
    """granted.iterationSeconds, such as 11.69s."""
    ideal: str | None = Field(default=None, max_length=32)
    """idealSeconds, likewise."""
    nct: str | None = Field(default=None, max_length=32)
    """granted.nct, such as 1.18."""

    @classmethod
    def of(cls, granted: Topology, ideal_seconds: float | None) -> "Rounded":
        return cls(
            iteration=duration_text(granted.iteration_seconds) if granted.iteration_seconds else None,
            ideal=duration_text(ideal_seconds) if ideal_seconds else None,
            nct=None if granted.nct is None else ratio_text(granted.nct),
        )


WARNINGS = ("Degraded", "MemoryTight", "TrafficUnknown")
"""The conditions that ask for attention when they are true."""


class JobStatus(Model):
    """What the job holds, or why it waits."""

    phase: Phase | None = None
    """The job's state in one word."""
    queued_at: AwareDatetime | None = None
    """Its age in the queue. Reset when it asks for other GPUs, comes back from Failed, or is queued again."""
    queued_gpus: Count | None = Field(default=None, alias="queuedGPUs")
    """The size at which it was queued."""
    queued_for: str | None = Field(default=None, max_length=64)
    """A digest of the placement and the split with which it was queued."""
    workload: SeenWorkload | None = None
    """The workload that the job is, or was last, for. A Finished job queues again when another takes its name."""
    revision: Count | None = None
    """The revision of the OCSAllocation that this status describes."""
    placement: Placement | None = None
    """The placement in use."""
    parameters: int | None = Field(default=None, ge=0, json_schema_extra={"format": "int64"})
    """How many parameters the model has. Left out for a job with a profile."""
    gpu_memory_bytes: int | None = Field(default=None, ge=0, json_schema_extra={"format": "int64"})
    """The memory that its fullest GPU is estimated to need. Left out for a job with a profile."""
    model_version: Count | None = None
    """The version of the traffic model that predicted the times and rates here. Left out, it is 1."""
    uncertainty: float | None = None
    """The uncertainty that it was admitted with, as a share: 0.3 is 30%. Left out, it is 0."""
    ideal_seconds: float | None = None
    """The iteration time on a non-blocking network."""
    lower_bound_seconds: float | None = None
    """No topology within the job's entitlement is faster. Left out when unknown."""
    entitled_ports: Count | None = None
    """The job's share of its blocks' ports, in proportion to its GPUs there."""
    guaranteed: Topology | None = None
    """The job's own circuits, which are never taken back."""
    granted: Topology | None = None
    """The guaranteed circuits and, once they are all up, the borrowed ones. Draining ones do not count."""
    draining: tuple[Draining, ...] | None = Field(default=None, max_length=MAX_DRAINS)
    """Recalled or replaced circuits, still up. Traffic must leave them, and hosts go back to the guaranteed rates."""
    rounded: Rounded | None = None
    """Some of the figures above, for people."""
    conditions: Conditions = ()
    """Admitted, Ready, Degraded and SpecAccepted. WiringLimited appears where the best topology could not be built,
    MemoryTight where the model is estimated not to fit its GPUs, TrafficUnknown where the profile's collectives and the
    groups do not match, and PodsReleased while a gated pod waits."""


class TrainingJob(Resource):
    """A job that needs circuits between its blocks. A tenant writes it."""

    plural: ClassVar[str] = "trainingjobs"
    namespaced: ClassVar[bool] = True

    kind: Literal["TrainingJob"] = "TrainingJob"
    """The kind of this object."""
    metadata: ShortNamed
    """Standard object metadata."""
    spec: Annotated[JobSpec, *JOB_RULES]
    """What the job is."""
    status: JobStatus | None = None
    """What the job holds, or why it waits."""
