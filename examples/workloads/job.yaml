# Four pods of an indexed Job. The operator chooses their blocks.
apiVersion: delta-ocs.dev/v1alpha1
kind: TrainingJob
metadata: {name: indexed}
spec:
  fabric: main
  gpus: 32
  gpusPerPod: 8
  parallelism: {tensor: 4, pipeline: 2}
  microBatches: 16
  model: {preset: llama-3.1-8b, sequenceLength: 4096}
  workloadRef: {apiVersion: batch/v1, kind: Job, name: indexed}
---
apiVersion: batch/v1
kind: Job
metadata: {name: indexed}
spec:
  completionMode: Indexed
  completions: 4
  parallelism: 4
  template:
    metadata:
      labels: {delta-ocs.dev/job: indexed}
    spec:
      schedulingGates: [{name: delta-ocs.dev/circuits}]
      restartPolicy: Never
      containers:
      - name: trainer
        image: example.com/trainer:1.0
        resources:
          limits: {nvidia.com/gpu: 8}
