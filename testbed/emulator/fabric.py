"""The operator, a mock Polatis switch and the blocks behind it, with an agent that installs `deltactl routes`."""

import json
import subprocess
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager

from delta_operator.api.pods import GATE, JOB_LABEL
from delta_operator.driver.simulated import SimulatedSwitch
from delta_operator.mock_switch.app import application
from testbed.cluster.control_plane import ControlPlane
from testbed.cluster.proxy import serving
from testbed.cluster.rig import DELTACTL, OURS, Api, Json, Replica, manifest
from testbed.cluster.waiting import until
from testbed.emulator.namespaces import require_root
from testbed.emulator.network import Lane, Network

PORT_GBPS = 200
BLOCKS = tuple(f"b{number}" for number in range(6))
BLOCK_PORTS = 24

_BLOCK_AT = {1 + index: BLOCKS[index // BLOCK_PORTS] for index in range(len(BLOCKS) * BLOCK_PORTS)}
_POLL_SECONDS = 0.25


class _WiredSwitch(SimulatedSwitch):
    """What `deltactl mock-switch` serves, with the network behind its ports."""

    def __init__(self, network: Network) -> None:
        super().__init__(size=len(_BLOCK_AT))
        self._network = network

    async def connect(self, pairs: Mapping[int, int]) -> None:
        await super().connect(pairs)
        self._shine()

    async def disconnect(self, ingresses: Iterable[int]) -> None:
        await super().disconnect(ingresses)
        self._shine()

    def _shine(self) -> None:
        self._network.follow_switch({ingress: egress - self.size for ingress, egress in self.pairs.items()})


class EmulatedFabric:
    """All changes go in through kubectl."""

    def __init__(self, plane: ControlPlane, cleanup: ExitStack) -> None:
        self.plane = plane
        self.network = Network(plane, _BLOCK_AT)
        self._api = Api(plane)
        self._endpoint = cleanup.enter_context(serving(application(_WiredSwitch(self.network))))
        plane.kubectl("create", "secret", "generic", "ocs", "--from-literal=username=a", "--from-literal=password=b")
        Replica(plane, "driver")
        self.start_controller()

        self._stopping = threading.Event()
        self._agent = threading.Thread(target=self._follow_routes, daemon=True)
        self._agent.start()
        cleanup.callback(self._agent.join)
        cleanup.callback(self._stopping.set)

    def start_controller(self) -> None:
        self.controller = Replica(self.plane, "controller", "--lease-duration=8s")

    def describe(self, *, block_gpus: int, **fields: object) -> None:
        """Apply the OCSFabric. The more GPUs share a block's ports, the fewer each job is entitled to."""
        switch = {"name": "ocs", "driver": "Polatis", "credentialsSecret": "ocs", "linkUpTime": "100ms"}
        spec = {
            "portGbps": PORT_GBPS,
            "blocks": [{"name": name, "gpus": block_gpus, "ports": BLOCK_PORTS} for name in BLOCKS],
            "switches": [switch | {"endpoint": self._endpoint}],
            **fields,
        }
        self.plane.kubectl("apply", "-f", "-", stdin=json.dumps(manifest("OCSFabric", "main", spec)))
        until(lambda: _is_accepted(self._api("GET", f"{OURS}/ocsfabrics/main")), "the fabric to be accepted")

    def admit(self, key: str, spec: Json) -> Json:
        """Apply the job NAMESPACE/NAME, and return its status once it is Ready."""
        namespace, name = key.split("/")
        self.plane.kubectl("apply", "-n", namespace, "-f", "-", stdin=json.dumps(manifest("TrainingJob", name, spec)))
        return until(
            lambda: status if (status := self.status(key)).get("phase") == "Ready" else None, f"{key} to be Ready"
        )

    def release_pods(self, key: str, count: int, gpus: int) -> None:
        """Make a job's pods, and wait until their gates are lifted. No kubelet runs them, but the operator now
        knows that the job trains."""
        namespace, name = key.split("/")
        path = f"/api/v1/namespaces/{namespace}/pods"
        container = {"name": "trainer", "image": "trainer", "resources": {"limits": {"nvidia.com/gpu": gpus}}}
        for index in range(count):
            labels = {JOB_LABEL: name, "batch.kubernetes.io/job-completion-index": str(index)}
            spec = {"containers": [container], "schedulingGates": [{"name": GATE}]}
            pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": f"{name}-{index}", "labels": labels}}
            self.plane.kubectl("create", "-n", namespace, "-f", "-", stdin=json.dumps(pod | {"spec": spec}))

        def are_released() -> bool:
            return not any(pod["spec"].get("schedulingGates") for pod in self._api("GET", path)["items"])

        until(are_released, f"the pods of {key} to be released")

    def delete(self, key: str) -> None:
        namespace, name = key.split("/")
        self.plane.kubectl("delete", "pods", "-n", namespace, "-l", f"{JOB_LABEL}={name}")
        self.plane.kubectl("delete", "trainingjob", "-n", namespace, name)
        until(lambda: all(lane.job != key for lane in self.network.circuits), f"the links of {key} to go")

    def status(self, key: str) -> Json:
        status: Json = self._job(key).get("status", {})
        return status

    def is_in_force(self, key: str) -> bool:
        """Whether the job's status is that of its present spec."""
        return _is_accepted(self._job(key))

    def wait_until_wired(self, key: str) -> None:
        """Until the job's wires are those of its granted topology."""

        def is_wired() -> bool:
            if not self._agent.is_alive():
                raise RuntimeError("the routes are no longer followed")
            granted = {
                Lane(key, each["a"], each["b"]): each["circuits"] for each in self.status(key)["granted"]["links"]
            }
            circuits = self.network.circuits
            return granted == {
                lane: circuits[lane] for lane in circuits if lane.job == key and lane.source < lane.target
            }

        until(is_wired, f"the routes of {key}")

    def _job(self, key: str) -> Json:
        namespace, name = key.split("/")
        job: Json = self._api("GET", f"{OURS}/namespaces/{namespace}/trainingjobs/{name}")
        return job

    def _follow_routes(self) -> None:
        """Ask again only when a switch's object has changed, since each run takes a second of CPU from the jobs."""
        followed = None
        while not self._stopping.wait(_POLL_SECONDS):
            configs = self._api("GET", f"{OURS}/ocsconfigs")["items"]
            versions = [each["metadata"]["resourceVersion"] for each in configs]
            if versions != followed:
                argv = [*DELTACTL, "routes", "-o", "json"]
                done = subprocess.run(argv, env=self.plane.env, capture_output=True, text=True)
                if not done.stdout:
                    raise RuntimeError(f"deltactl routes failed: {done.stderr}")
                self.network.follow_routes(json.loads(done.stdout))
                followed = versions


def _is_accepted(resource: Json) -> bool:
    conditions = resource.get("status", {}).get("conditions", [])
    seen = [(each["type"], each["status"], each["observedGeneration"]) for each in conditions]
    return ("SpecAccepted", "True", resource["metadata"]["generation"]) in seen


@contextmanager
def emulated_fabric() -> Iterator[EmulatedFabric]:
    """Raises SetupError without root. Nothing of it outlives this process, even if that is killed."""
    require_root()
    with ControlPlane() as plane, ExitStack() as cleanup:
        yield EmulatedFabric(plane, cleanup)
