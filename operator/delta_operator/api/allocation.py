"""OCSAllocation: the one record of what a job holds."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from delta_operator.api.base import Count, DnsLabel, DnsName, Message, Model, Resource
from delta_operator.api.job import MAX_LINKS, JobSpec, Rates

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
    """The predicted time of one iteration."""
    rates: Rates | None = None
    """What the hosts must enforce for the predicted time to hold. Left out under fair sharing."""


class Search(Model):
    """What the search for a topology found out."""

    ideal_seconds: float
    """The iteration time on a non-blocking network."""
    compute_seconds: float
    """The iteration time with instant transfers between blocks."""
    lower_bound_seconds: float | None = None
    """No topology within the job's entitlement is faster."""
    entitled_ports: Count
    """The job's share of its blocks' ports."""
    summary: Message
    """How the plan was found, for people."""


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
    port_gbps: Count
    """The port speed that its times were predicted for."""
    search: Search
    """What the search for a topology found out."""
    guaranteed: Holding
    """The circuits that are never taken back."""


class OCSAllocation(Resource):
    """What one admitted job holds. The operator writes it, and derives the job's status and the OCSConfigs from it."""

    plural: ClassVar[str] = "ocsallocations"

    kind: Literal["OCSAllocation"] = "OCSAllocation"
    """The kind of this object."""
    spec: AllocationSpec
    """The GPUs and ports that the job holds."""
