"""Ending the drains whose time is up."""

from collections.abc import Iterable
from datetime import datetime

from delta_operator.api.config import OCSConfig
from delta_operator.decide.configs import entries_of
from delta_operator.decide.ledger import Ledger


def end_drains(ledger: Ledger, configs: Iterable[OCSConfig], now: datetime) -> None:
    """A drain that no OCSConfig shows yet, because the operator died before it could say so, starts over."""
    unannounced = {
        circuit
        for config in (configs if ledger.draining else ())
        for circuit, entry in entries_of(config).items()
        if entry.borrowed and not entry.draining
    }
    for held in [held for held in ledger.held.values() if held.drains]:
        drains = {
            circuit: max(until, ledger.drained_at) if circuit in unannounced else until
            for circuit, until in held.drains.items()
            if until > now or circuit in unannounced
        }
        if drains != held.drains:
            ledger.put(held.changed(draining=held.with_loans((), None, drains).spec.draining))


def next_end(ledger: Ledger) -> datetime | None:
    return min((drain.until for held in ledger.held.values() for drain in held.spec.draining), default=None)
