"""OCSAllocation: the one record of what a job holds."""

from typing import Annotated, ClassVar, Literal

from pydantic import AwareDatetime, Field

from delta_operator.api.base import BlockName, Count, DnsLabel, DnsName, Message, Model, Resource
from delta_operator.api.fabric import MAX_BLOCKS
from delta_operator.api.job import MAX_DRAINS, MAX_LINKS, LinkCircuits, Rates
from delta_operator.api.job_spec import JobSpec, Placement
from delta_operator.api.units import MAX_UNCERTAINTY_PERCENT

MODEL_VERSION = 2
"""Raise it when a release predicts another time, rate or bound for the same spec and circuits."""

KeptFrom = Literal["OtherModel", "OtherPortSpeed", "DeletedAllocation"]

_BUNDLE = r"^[^ ]+ [^ ]+( [-a-z0-9]+:[0-9]{1,4}-[0-9]{1,4}(x[0-9]{1,4})?)+$"
Bundles = Annotated[
    tuple[Annotated[str, Field(max_length=1_048_576, pattern=_BUNDLE)], ...], Field(max_length=MAX_LINKS)
]


class JobReference(Model):
    """One TrainingJob. A later job under the same name is another."""

    namespace: DnsLabel
    """The job's namespace."""
    name: DnsName
    """The job's name."""
    uid: str = Field(max_length=128)
    """The job's UID."""


class Holding(Model):
    """Circuits, port by port, and the speed that they give."""

    circuits: Bundles = ()
    """One entry for each link: its two blocks, then its circuits. "b0 b1 ocs0:1-33x2" stands for the two circuits
    that join ports 1 and 2 of ocs0, which lead to b0, with ports 33 and 34, which lead to b1."""
    iteration_seconds: float | None = None
    """The predicted time of one iteration. Left out while it is worked out anew, or if a link has no circuit."""
    worst_loss: float | None = None
    """The largest share of time that the guaranteed circuits lose against the search's best times."""
    rates: Rates | None = None
    """What the hosts must enforce for the predicted time to hold. Left out under fair sharing."""


class Drain(Model):
    """Recalled or replaced circuits. Their ports may be another job's already, whose circuits wait for them."""

    circuits: Bundles
    """In the form of a holding's."""
    until: AwareDatetime
    """When they will be removed."""


class Incoming(Model):
    """Circuits that join the guaranteed ones once they are all up."""

    circuits: Bundles
    """In the form of a holding's."""
    replacing: Bundles = ()
    """The guaranteed circuits that will then drain. With none, the guarantee grows."""


class BestTime(Model):
    """The best that the job's entitlement allows, if its compute times are off."""

    compute_scale: float
    """The true compute times over those of the spec."""
    iteration_seconds: float
    """The iteration time of the best topology for them."""


class Search(Model):
    """What the search for a topology found out."""

    ideal_seconds: float
    """The iteration time on a non-blocking network."""
    compute_seconds: float
    """The iteration time with instant transfers between blocks."""
    lower_bound_seconds: float | None = None
    """No topology within the job's entitlement is faster."""
    unbuildable_seconds: float | None = None
    """The iteration time of the best topology, if the switches could not build it."""
    best_times: tuple[BestTime, ...] | None = Field(default=None, max_length=16)
    """What the worst loss is measured against, also after the circuits have changed."""
    entitled_ports: Count
    """The job's share of its blocks' ports."""
    summary: Message
    """How the plan was found, for people."""
    kept_from: KeptFrom | None = None
    """Set if the circuits come from a search that no longer applies. The figures here were then worked out anew."""


class AllocationSpec(Model):
    """The GPUs and ports that a job holds."""

    fabric: DnsName
    """The OCSFabric that they belong to."""
    job: JobReference
    """The job that holds them."""
    revision: Count
    """Rises with each accepted edit that changes the job's circuits."""
    admitted_spec: JobSpec
    """The job's spec as admitted."""
    placement: Placement | None = None
    """The placement that the operator chose, if the spec has none."""
    workload_uid: str | None = Field(default=None, max_length=128, alias="workloadUID")
    """The UID of the workload that the spec refers to. It is recorded before any pod is released."""
    port_gbps: Count
    """The port speed that its times were predicted for."""
    uncertainty: float | None = Field(default=None, ge=0, le=MAX_UNCERTAINTY_PERCENT / 100)
    """The share by which its compute times were taken to be uncertain when it was admitted. Left out, it is 0."""
    model_version: Count = 1
    """The version of the traffic model that predicted its times and rates. A release with another works them out anew,
    on the same circuits."""
    search: Search
    """What the search for a topology found out."""
    guaranteed: Holding
    """The circuits that are never taken back."""
    missing: tuple[LinkCircuits, ...] = Field(default=(), max_length=MAX_LINKS)
    """Guaranteed circuits that lost a port, and wait for another."""
    vacated: tuple[BlockName, ...] | None = Field(default=None, max_length=MAX_BLOCKS)
    """The blocks whose GPUs a job that is over has given back, since its pods there have gone."""
    incoming: Incoming | None = None
    """A move off cordoned ports, or a growth of the guarantee, that is under way."""
    borrowed: Holding | None = None
    """The circuits on loan. Its time and rates are those of the guaranteed and the borrowed circuits together."""
    draining: tuple[Drain, ...] = Field(default=(), max_length=MAX_DRAINS)
    """The loans that have been recalled, and guaranteed circuits that have been replaced."""


class OCSAllocation(Resource):
    """What one admitted job holds. The operator writes it, and derives the job's status and the OCSConfigs from it."""

    plural: ClassVar[str] = "ocsallocations"

    kind: Literal["OCSAllocation"] = "OCSAllocation"
    """The kind of this object."""
    spec: AllocationSpec
    """The GPUs and ports that the job holds."""
