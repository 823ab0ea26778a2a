# The Megatron-177B layout of DELTA (Ye et al., 2026): 8 replicas of 6 stages, two stages to a block.
# The stage times are estimates, not measurements.
apiVersion: delta-ocs.dev/v1alpha1
kind: TrainingJob
metadata: {name: megatron-177b, namespace: default}
spec:
  fabric: main
  gpus: 384
  parallelism: {tensor: 8, pipeline: 6}
  microBatches: 48
  profile:
    activationSize: 12Mi        # per GPU and micro-batch
    stages:                     # one entry stands for all stages
    - {forward: 70.485ms, backward: 140.971ms, gradientSize: 11062500000}
  placement:
    replicas:                   # the block of each stage
    - blocks: [b00, b00, b01, b01, b02, b02]
    - blocks: [b03, b03, b04, b04, b05, b05]
    - blocks: [b06, b06, b07, b07, b08, b08]
    - blocks: [b09, b09, b10, b10, b11, b11]
    - blocks: [b12, b12, b13, b13, b14, b14]
    - blocks: [b15, b15, b16, b16, b17, b17]
    - blocks: [b18, b18, b19, b19, b20, b20]
    - blocks: [b21, b21, b22, b22, b23, b23]
