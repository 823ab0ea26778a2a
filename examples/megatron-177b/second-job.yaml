# The same model on half the GPUs. megatron-177b holds them, so this job waits until that one is deleted.
apiVersion: delta-ocs.dev/v1alpha1
kind: TrainingJob
metadata: {name: second-job, namespace: default}
spec:
  fabric: main
  gpus: 192
  parallelism: {tensor: 8, pipeline: 6}
  microBatches: 48
  profile:
    activationSize: 12Mi
    stages:
    - {forward: 70.485ms, backward: 140.971ms, gradientSize: 11062500000}
  placement:
    replicas:
    - blocks: [b00, b00, b01, b01, b02, b02]
    - blocks: [b03, b03, b04, b04, b05, b05]
    - blocks: [b06, b06, b07, b07, b08, b08]
    - blocks: [b09, b09, b10, b10, b11, b11]
