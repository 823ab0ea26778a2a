"""The driver's metrics. A switch is labelled with its OCSConfig's name."""

from prometheus_client import Counter, Gauge

CIRCUITS_CHANGED = Counter("delta_ocs_circuits_changed", "Circuits sent to a switch", ["switch", "change"])
SWITCH_ERRORS = Counter("delta_ocs_switch_errors", "Passes that did not leave a switch as asked", ["switch", "kind"])
SWITCH_REACHABLE = Gauge("delta_ocs_switch_reachable", "1 if the switch answered at the last pass", ["switch"])
