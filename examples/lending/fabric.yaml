# Two jobs share three blocks, which have one port for every two GPUs. See the loan with no cluster:
#   deltactl plan examples/lending/fabric.yaml examples/lending/borrower.yaml
apiVersion: delta-ocs.dev/v1alpha1
kind: OCSFabric
metadata: {name: shared}
spec:
  portGbps: 200
  blocks:
  - {name: b0, gpus: 16, ports: 8}
  - {name: b1, gpus: 16, ports: 8}
  - {name: b2, gpus: 16, ports: 8}
  switches:
  - {name: ocs0, driver: Mock}
  lending: {drainPeriod: 5s}
