# A fabric and one job. Plan it with no cluster: deltactl plan examples/small.yaml
apiVersion: delta-ocs.dev/v1alpha1
kind: OCSFabric
metadata: {name: small}
spec:
  portGbps: 400
  blocks:                       # a block is a group of GPUs behind one electrical network
  - {name: b0, gpus: 8, ports: 8}
  - {name: b1, gpus: 8, ports: 8}
  - {name: b2, gpus: 8, ports: 8}
  - {name: b3, gpus: 8, ports: 8}
  switches:
  - {name: ocs0, driver: Mock}
---
apiVersion: delta-ocs.dev/v1alpha1
kind: TrainingJob
metadata: {name: gpt, namespace: default}
spec:
  fabric: small
  gpus: 32
  parallelism: {tensor: 8, pipeline: 2}
  microBatches: 8
  profile:
    activationSize: 32Mi        # what each GPU sends to the next stage, per micro-batch
    stages:                     # one entry for all stages, or one for each
    - {forward: 40ms, backward: 80ms, gradientSize: 4Gi}
  placement:
    replicas:                   # the block of each stage
    - blocks: [b0, b1]
    - blocks: [b2, b3]
  slowdownTolerance: 1%         # the iteration time it will trade for fewer ports
