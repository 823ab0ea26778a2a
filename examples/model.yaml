# A job described by its model, with no measurements. Plan it with no cluster: deltactl plan examples/model.yaml
apiVersion: delta-ocs.dev/v1alpha1
kind: OCSFabric
metadata: {name: model}
spec:
  portGbps: 400
  blocks:
  - {name: b0, gpus: 16, ports: 16}
  - {name: b1, gpus: 16, ports: 16}
  - {name: b2, gpus: 16, ports: 16}
  - {name: b3, gpus: 16, ports: 16}
  switches:
  - {name: ocs0, driver: Mock}
---
apiVersion: delta-ocs.dev/v1alpha1
kind: TrainingJob
metadata: {name: llama, namespace: default}
spec:
  fabric: model
  gpus: 64
  parallelism: {tensor: 8, pipeline: 4}
  microBatches: 32
  model:
    preset: llama-3.1-70b       # any field of the shape overrides it
    sequenceLength: 8192
    gpu: H100                   # add tflops where you know what your GPUs achieve
  placement:
    replicas:                   # the block of each stage
    - blocks: [b0, b0, b1, b1]
    - blocks: [b2, b2, b3, b3]
