# Objects as version 0.1.0 wrote them. Never regenerate this file: every later version must read it.
apiVersion: v1
kind: List
items:
- apiVersion: delta-ocs.dev/v1alpha1
  metadata:
    name: shared
    generation: 1
  kind: OCSFabric
  spec:
    portGbps: 200
    rateControl: true
    blockLabel: example.com/block
    gpuResource: nvidia.com/gpu
    maxTimeLimit: 10m
    blocks:
    - name: b0
      gpus: 16
      ports: 8
    - name: b1
      gpus: 16
      ports: 8
    - name: b2
      gpus: 16
      ports: 8
    switches:
    - driver: Mock
      name: ocs0
      disabledPorts: []
    lending:
      enabled: true
      drainPeriod: 5s
    tenants:
    - namespace: team
      weight: 2
      maxGPUs: 64
  status:
    acceptedSpec:
      portGbps: 200
      rateControl: true
      blockLabel: example.com/block
      gpuResource: nvidia.com/gpu
      maxTimeLimit: 10m
      blocks:
      - name: b0
        gpus: 16
        ports: 8
      - name: b1
        gpus: 16
        ports: 8
      - name: b2
        gpus: 16
        ports: 8
      switches:
      - driver: Mock
        name: ocs0
        disabledPorts: []
      lending:
        enabled: true
        drainPeriod: 5s
      tenants:
      - namespace: team
        weight: 2
        maxGPUs: 64
    total:
      gpusInUse: 28
      guaranteedPorts: 12
      borrowedPorts: 12
      freePorts: 0
    blocks:
    - gpusInUse: 12
      guaranteedPorts: 4
      borrowedPorts: 4
      freePorts: 0
      name: b0
    - gpusInUse: 8
      guaranteedPorts: 4
      borrowedPorts: 4
      freePorts: 0
      name: b1
    - gpusInUse: 8
      guaranteedPorts: 4
      borrowedPorts: 4
      freePorts: 0
      name: b2
    conditions:
    - type: SpecAccepted
      status: 'True'
      reason: Accepted
      message: The present spec is in force.
      observedGeneration: 1
      lastTransitionTime: '1970-01-01T00:00:01Z'
- apiVersion: delta-ocs.dev/v1alpha1
  metadata:
    name: borrower
    namespace: default
    uid: '730a1564-4d36-5084-b4c4-98684cb36424'
    generation: 1
  kind: TrainingJob
  spec:
    fabric: shared
    gpus: 24
    rankOrder: tp-dp-pp
    parallelism:
      tensor: 2
      pipeline: 1
      context: 1
      expert: 1
      virtualPipeline: 1
    microBatches: 4
    overlapGradientSync: false
    model:
      preset: llama-3.1-8b
      sequenceLength: 4096
      microBatchSize: 1
      gpu: H100
      precision: BF16
      sequenceParallel: true
      distributedOptimizer: true
      gradientPrecision: FP32
      recompute: false
    placement:
      replicas:
      - blocks:
        - b0
      - blocks:
        - b1
      - blocks:
        - b2
    slowdownTolerance: 0%
    solver:
      algorithm: Auto
      timeLimit: 60s
  status:
    phase: Ready
    queuedAt: '1970-01-01T00:00:01Z'
    queuedGPUs: 24
    revision: 1
    placement:
      replicas:
      - blocks:
        - b0
      - blocks:
        - b1
      - blocks:
        - b2
    parameters: 8030261248
    idealSeconds: 0.973104924749175
    lowerBoundSeconds: 1.133710067675804
    entitledPorts: 12
    guaranteed:
      iterationSeconds: 1.1337100677891752
      nct: 2.0000000000000013
      ports: 12
      links:
      - a: b0
        b: b1
        circuits: 2
      - a: b0
        b: b2
        circuits: 2
      - a: b1
        b: b2
        circuits: 2
      rates:
      - transfers: sync/r0-2/s0/previous
        segments:
        - - 0.0
          - 0.32121028608
          - 50000000000.0
      - transfers: sync/r0-2/s0/next
        segments:
        - - 0.0
          - 0.32121028608
          - 50000000000.0
    granted:
      iterationSeconds: 0.973104924749175
      nct: 1.0
      ports: 24
      links:
      - a: b0
        b: b1
        circuits: 4
      - a: b0
        b: b2
        circuits: 4
      - a: b1
        b: b2
        circuits: 4
      rates:
      - transfers: sync/r0-2/s0/previous
        segments:
        - - 0.0
          - 0.16060514303999984
          - 100000000000.0
      - transfers: sync/r0-2/s0/next
        segments:
        - - 0.0
          - 0.16060514303999984
          - 100000000000.0
    conditions:
    - type: Admitted
      status: 'True'
      reason: Admitted
      message: It holds 24 GPUs and 12 ports. Auto proved that no topology is faster.
      observedGeneration: 1
      lastTransitionTime: '1970-01-01T00:00:01Z'
    - type: Ready
      status: 'True'
      reason: CircuitsUp
      message: Its guaranteed circuits have come up.
      observedGeneration: 1
      lastTransitionTime: '1970-01-01T00:00:01Z'
    - type: Degraded
      status: 'False'
      reason: Healthy
      message: No guaranteed circuit is down.
      observedGeneration: 1
      lastTransitionTime: '1970-01-01T00:00:01Z'
    - type: SpecAccepted
      status: 'True'
      reason: Accepted
      message: The present spec is the admitted one.
      observedGeneration: 1
      lastTransitionTime: '1970-01-01T00:00:01Z'
- apiVersion: delta-ocs.dev/v1alpha1
  metadata:
    name: placed
    namespace: team
    uid: '21e98071-c60a-5d93-bf49-dcfb25577d1f'
    generation: 1
  kind: TrainingJob
  spec:
    fabric: shared
    gpus: 4
    rankOrder: tp-dp-pp
    parallelism:
      tensor: 1
      pipeline: 2
      context: 1
      expert: 1
      virtualPipeline: 2
    microBatches: 4
    overlapGradientSync: false
    model:
      preset: llama-3.1-8b
      sequenceLength: 4096
      microBatchSize: 1
      gpu: H100
      precision: BF16
      sequenceParallel: true
      distributedOptimizer: true
      gradientPrecision: FP32
      recompute: false
    slowdownTolerance: 0%
    solver:
      algorithm: Auto
      timeLimit: 60s
    workloadRef:
      apiVersion: batch/v1
      kind: Job
      name: placed
  status:
    phase: Ready
    queuedAt: '1970-01-01T00:00:01Z'
    queuedGPUs: 4
    revision: 1
    placement:
      replicas:
      - blocks:
        - b0
        - b0
    parameters: 8030261248
    idealSeconds: 0.9910340216099285
    entitledPorts: 2
    guaranteed:
      iterationSeconds: 0.9910340216099285
      ports: 0
      links: []
    granted:
      iterationSeconds: 0.9910340216099285
      ports: 0
      links: []
    conditions:
    - type: Admitted
      status: 'True'
      reason: Admitted
      message: It holds 4 GPUs and 0 ports. The job lies in one block and needs no circuits.
      observedGeneration: 1
      lastTransitionTime: '1970-01-01T00:00:01Z'
    - type: Ready
      status: 'True'
      reason: CircuitsUp
      message: Its guaranteed circuits have come up.
      observedGeneration: 1
      lastTransitionTime: '1970-01-01T00:00:01Z'
    - type: Degraded
      status: 'False'
      reason: Healthy
      message: No guaranteed circuit is down.
      observedGeneration: 1
      lastTransitionTime: '1970-01-01T00:00:01Z'
    - type: SpecAccepted
      status: 'True'
      reason: Accepted
      message: The present spec is the admitted one.
      observedGeneration: 1
      lastTransitionTime: '1970-01-01T00:00:01Z'
- apiVersion: delta-ocs.dev/v1alpha1
  metadata:
    name: default.borrower.46353934
    generation: 2
  kind: OCSAllocation
  spec:
    fabric: shared
    job:
      namespace: default
      name: borrower
      uid: '730a1564-4d36-5084-b4c4-98684cb36424'
    revision: 1
    admittedSpec:
      fabric: shared
      gpus: 24
      rankOrder: tp-dp-pp
      parallelism:
        tensor: 2
        pipeline: 1
        context: 1
        expert: 1
        virtualPipeline: 1
      microBatches: 4
      overlapGradientSync: false
      model:
        preset: llama-3.1-8b
        sequenceLength: 4096
        microBatchSize: 1
        gpu: H100
        precision: BF16
        sequenceParallel: true
        distributedOptimizer: true
        gradientPrecision: FP32
        recompute: false
      placement:
        replicas:
        - blocks:
          - b0
        - blocks:
          - b1
        - blocks:
          - b2
      slowdownTolerance: 0%
      solver:
        algorithm: Auto
        timeLimit: 60s
    portGbps: 200
    search:
      idealSeconds: 0.973104924749175
      computeSeconds: 0.812499781709175
      lowerBoundSeconds: 1.133710067675804
      entitledPorts: 12
      summary: Auto proved that no topology is faster.
    guaranteed:
      circuits:
      - b0 b1 ocs0:1-9x2
      - b0 b2 ocs0:3-17x2
      - b1 b2 ocs0:11-19x2
      iterationSeconds: 1.1337100677891752
      rates:
      - transfers: sync/r0-2/s0/previous
        segments:
        - - 0.0
          - 0.32121028608
          - 50000000000.0
      - transfers: sync/r0-2/s0/next
        segments:
        - - 0.0
          - 0.32121028608
          - 50000000000.0
    missing: []
    borrowed:
      circuits:
      - b0 b1 ocs0:5-13x2
      - b0 b2 ocs0:7-21x2
      - b1 b2 ocs0:15-23x2
      iterationSeconds: 0.973104924749175
      rates:
      - transfers: sync/r0-2/s0/previous
        segments:
        - - 0.0
          - 0.16060514303999984
          - 100000000000.0
      - transfers: sync/r0-2/s0/next
        segments:
        - - 0.0
          - 0.16060514303999984
          - 100000000000.0
    draining: []
- apiVersion: delta-ocs.dev/v1alpha1
  metadata:
    name: team.placed.9d8ae07e
    generation: 1
  kind: OCSAllocation
  spec:
    fabric: shared
    job:
      namespace: team
      name: placed
      uid: '21e98071-c60a-5d93-bf49-dcfb25577d1f'
    revision: 1
    admittedSpec:
      fabric: shared
      gpus: 4
      rankOrder: tp-dp-pp
      parallelism:
        tensor: 1
        pipeline: 2
        context: 1
        expert: 1
        virtualPipeline: 2
      microBatches: 4
      overlapGradientSync: false
      model:
        preset: llama-3.1-8b
        sequenceLength: 4096
        microBatchSize: 1
        gpu: H100
        precision: BF16
        sequenceParallel: true
        distributedOptimizer: true
        gradientPrecision: FP32
        recompute: false
      slowdownTolerance: 0%
      solver:
        algorithm: Auto
        timeLimit: 60s
      workloadRef:
        apiVersion: batch/v1
        kind: Job
        name: placed
    placement:
      replicas:
      - blocks:
        - b0
        - b0
    portGbps: 200
    search:
      idealSeconds: 0.9910340216099285
      computeSeconds: 0.9910340216099285
      entitledPorts: 2
      summary: The job lies in one block and needs no circuits.
    guaranteed:
      circuits: []
      iterationSeconds: 0.9910340216099285
    missing: []
    draining: []
- apiVersion: delta-ocs.dev/v1alpha1
  metadata:
    name: shared.ocs0
    generation: 1
    annotations:
      delta-ocs.dev/written-generation: '1'
  kind: OCSConfig
  spec:
    driver: Mock
    cabling:
    - block: b0
      firstPort: 1
      count: 8
    - block: b1
      firstPort: 9
      count: 8
    - block: b2
      firstPort: 17
      count: 8
    fabric: shared
    switch: ocs0
    circuits:
    - a:
        block: b0
        port: 1
      b:
        block: b1
        port: 9
      job: default/borrower
      borrowed: false
      draining: false
      sinceGeneration: 1
    - a:
        block: b0
        port: 2
      b:
        block: b1
        port: 10
      job: default/borrower
      borrowed: false
      draining: false
      sinceGeneration: 1
    - a:
        block: b0
        port: 3
      b:
        block: b2
        port: 17
      job: default/borrower
      borrowed: false
      draining: false
      sinceGeneration: 1
    - a:
        block: b0
        port: 4
      b:
        block: b2
        port: 18
      job: default/borrower
      borrowed: false
      draining: false
      sinceGeneration: 1
    - a:
        block: b0
        port: 5
      b:
        block: b1
        port: 13
      job: default/borrower
      borrowed: true
      draining: false
      sinceGeneration: 1
    - a:
        block: b0
        port: 6
      b:
        block: b1
        port: 14
      job: default/borrower
      borrowed: true
      draining: false
      sinceGeneration: 1
    - a:
        block: b0
        port: 7
      b:
        block: b2
        port: 21
      job: default/borrower
      borrowed: true
      draining: false
      sinceGeneration: 1
    - a:
        block: b0
        port: 8
      b:
        block: b2
        port: 22
      job: default/borrower
      borrowed: true
      draining: false
      sinceGeneration: 1
    - a:
        block: b1
        port: 11
      b:
        block: b2
        port: 19
      job: default/borrower
      borrowed: false
      draining: false
      sinceGeneration: 1
    - a:
        block: b1
        port: 12
      b:
        block: b2
        port: 20
      job: default/borrower
      borrowed: false
      draining: false
      sinceGeneration: 1
    - a:
        block: b1
        port: 15
      b:
        block: b2
        port: 23
      job: default/borrower
      borrowed: true
      draining: false
      sinceGeneration: 1
    - a:
        block: b1
        port: 16
      b:
        block: b2
        port: 24
      job: default/borrower
      borrowed: true
      draining: false
      sinceGeneration: 1
  status:
    observedGeneration: 1
    circuitsUp: 12
    failedCircuits: []
    failedPorts: []
    conditions:
    - type: Reachable
      status: 'True'
      reason: Simulated
      message: ''
      observedGeneration: 1
      lastTransitionTime: '1970-01-01T00:00:01Z'
    - type: Applied
      status: 'True'
      reason: Simulated
      message: ''
      observedGeneration: 1
      lastTransitionTime: '1970-01-01T00:00:01Z'
