# One replica of a measured run, whose 4 micro-batches took 2.018 s. Compare the iteration time of
#   deltactl plan examples/measured.yaml
# The times are means from a trace in ByteDance-Seed/StragglerAnalysis (commit 8efcd7f3, Apache-2.0).
# The fabric is made up: one GPU stands for each stage, with a port towards each neighbour.
apiVersion: delta-ocs.dev/v1alpha1
kind: OCSFabric
metadata: {name: measured}
spec:
  portGbps: 400
  blocks:
  - {name: b0, gpus: 1, ports: 2}
  - {name: b1, gpus: 1, ports: 2}
  - {name: b2, gpus: 1, ports: 2}
  - {name: b3, gpus: 1, ports: 2}
  switches:
  - {name: ocs0, driver: Mock}
---
apiVersion: delta-ocs.dev/v1alpha1
kind: TrainingJob
metadata: {name: measured, namespace: default}
spec:
  fabric: measured
  gpus: 4
  parallelism: {tensor: 1, pipeline: 4}
  microBatches: 4
  profile:
    activationSize: 31M         # the measured 0.62 ms a transfer, at 400 Gb/s
    stages:                     # one replica has no gradients to exchange
    - {forward: 67.2ms, backward: 143.7ms, gradientSize: 0}
    - {forward: 67.0ms, backward: 143.1ms, gradientSize: 0}
    - {forward: 67.6ms, backward: 144.0ms, gradientSize: 0}
    - {forward: 139.4ms, backward: 202.8ms, gradientSize: 0}
  placement:
    replicas:
    - blocks: [b0, b1, b2, b3]
