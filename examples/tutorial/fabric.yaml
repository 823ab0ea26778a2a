# Three blocks of 16 GPUs. Each has 16 optical ports, four on each of four switches.
apiVersion: delta-ocs.dev/v1alpha1
kind: OCSFabric
metadata: {name: main}
spec:
  portGbps: 400
  blockLabel: topology.example.com/block    # on each node, this label names its block
  blocks:
  - {name: b0, gpus: 16, ports: 16}
  - {name: b1, gpus: 16, ports: 16}
  - {name: b2, gpus: 16, ports: 16}
  switches:
  - {name: ocs0, driver: Mock}              # simulated, so that no hardware is needed
  - {name: ocs1, driver: Mock}
  - {name: ocs2, driver: Mock}
  - {name: ocs3, driver: Mock}
