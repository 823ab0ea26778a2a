# The operator places this job on the free GPUs, and recalls the loans on the ports that it needs.
apiVersion: delta-ocs.dev/v1alpha1
kind: TrainingJob
metadata: {name: newcomer, namespace: default}
spec:
  fabric: shared
  gpus: 16
  gpusPerPod: 8
  parallelism: {tensor: 8, pipeline: 2}
  microBatches: 8
  model: {preset: llama-3.1-8b, sequenceLength: 4096}
  slowdownTolerance: 5%
