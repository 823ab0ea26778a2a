# Half of each block, and so half of its ports. The gradients' ring can use the other half too.
apiVersion: delta-ocs.dev/v1alpha1
kind: TrainingJob
metadata: {name: borrower, namespace: default}
spec:
  fabric: shared
  gpus: 24
  parallelism: {tensor: 2}
  microBatches: 4
  model: {preset: llama-3.1-8b, sequenceLength: 4096}
  placement:
    replicas:
    - blocks: [b0]
    - blocks: [b1]
    - blocks: [b2]
