# Generated from operator/delta_operator/api by `python -m hack.generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: ocsallocations.delta-ocs.dev
spec:
  group: delta-ocs.dev
  scope: Cluster
  names:
    kind: OCSAllocation
    listKind: OCSAllocationList
    plural: ocsallocations
    singular: ocsallocation
    shortNames:
    - ocsa
    categories:
    - delta
  versions:
  - name: v1alpha1
    served: true
    storage: true
    additionalPrinterColumns:
    - name: Fabric
      type: string
      jsonPath: .spec.fabric
    - name: Job Namespace
      type: string
      jsonPath: .spec.job.namespace
    - name: Job
      type: string
      jsonPath: .spec.job.name
    - name: GPUs
      type: integer
      jsonPath: .spec.admittedSpec.gpus
    - name: Revision
      type: integer
      jsonPath: .spec.revision
    - name: Search
      type: string
      jsonPath: .spec.search.summary
      priority: 1
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    schema:
      openAPIV3Schema:
        description: What one admitted job holds. The operator writes it, and derives the job's status and the OCSConfigs
          from it.
        properties:
          apiVersion:
            description: The group and version of this object.
            type: string
          metadata:
            type: object
          kind:
            description: The kind of this object.
            type: string
          spec:
            description: The GPUs and ports that the job holds.
            properties:
              fabric:
                description: The OCSFabric that they belong to.
                maxLength: 63
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              job:
                description: The job that holds them.
                properties:
                  namespace:
                    description: The job's namespace.
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    type: string
                  name:
                    description: The job's name.
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  uid:
                    description: The job's UID.
                    maxLength: 128
                    type: string
                required:
                - namespace
                - name
                - uid
                type: object
              revision:
                description: Rises with each accepted edit that changes the job's circuits.
                maximum: 2147483647
                minimum: 0
                type: integer
              admittedSpec:
                description: The job's spec as admitted.
                properties:
                  fabric:
                    description: The OCSFabric to run on. It cannot be changed.
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  gpus:
                    description: How many GPUs the job has.
                    maximum: 1048576
                    minimum: 1
                    type: integer
                  gpusPerPod:
                    description: The GPUs of one pod. A placement that the operator chooses then never splits a pod between
                      blocks, and counts each node's room in whole pods. It is needed for pods that get their GPUs through
                      resource claims.
                    maximum: 4096
                    minimum: 1
                    type: integer
                  rankOrder:
                    default: tp-dp-pp
                    description: Which index changes fastest as the rank rises. With Megatron's default, a stage is a run
                      of ranks.
                    enum:
                    - tp-dp-pp
                    - tp-pp-dp
                    type: string
                  parallelism:
                    default: {}
                    description: How the model is split.
                    properties:
                      tensor:
                        default: 1
                        description: The tensor-parallel size.
                        maximum: 4096
                        minimum: 1
                        type: integer
                      pipeline:
                        default: 1
                        description: The number of pipeline stages.
                        maximum: 256
                        minimum: 1
                        type: integer
                      context:
                        default: 1
                        description: The context-parallel size.
                        maximum: 4096
                        minimum: 1
                        type: integer
                      shard:
                        default: 1
                        description: The size of an FSDP or ZeRO-3 group. Less than the data-parallel size, it makes HSDP.
                        maximum: 1048576
                        minimum: 1
                        type: integer
                      expert:
                        default: 1
                        description: The expert-parallel size.
                        maximum: 4096
                        minimum: 1
                        type: integer
                      expertTensor:
                        description: The tensor-parallel size of the experts. The default is tensor, as in Megatron.
                        maximum: 4096
                        minimum: 1
                        type: integer
                      virtualPipeline:
                        default: 1
                        description: The chunks of the model on each stage. It may be left out where the schedule or its table
                          fixes it.
                        maximum: 256
                        minimum: 1
                        type: integer
                    type: object
                  microBatches:
                    description: The micro-batches that one pipeline runs in an iteration.
                    maximum: 65536
                    minimum: 1
                    type: integer
                  schedule:
                    description: The order of the passes. The default is 1F1B, or Interleaved1F1B if virtualPipeline is above
                      1.
                    enum:
                    - 1F1B
                    - Interleaved1F1B
                    - GPipe
                    - LoopedBFS
                    - InterleavedZeroBubble
                    - ZBVZeroBubble
                    - DualPipeV
                    type: string
                  scheduleTable:
                    description: 'Any other schedule: a row for each stage, in the CSV form of torch.distributed.pipelining,
                      as 0F0,0F1,0B0,0B1.'
                    items:
                      maxLength: 262144
                      type: string
                    maxItems: 256
                    minItems: 1
                    type: array
                  microBatchGroupSize:
                    description: The micro-batches that Interleaved1F1B takes through a chunk at a time. The default is pipeline.
                    maximum: 65536
                    minimum: 1
                    type: integer
                  overlapGradientSync:
                    default: false
                    description: 'Whether gradients are synced beside the backward passes, as with Megatron''s --overlap-grad-reduce:
                      in 1F1B the first stage''s during its last pass, and under any other schedule each chunk''s once its
                      own last pass is done.'
                    type: boolean
                  overlapParameterGather:
                    default: false
                    description: Whether a distributed optimizer's weights are gathered at the start of the iteration, beside
                      each stage's first forward pass, and not at its end.
                    type: boolean
                  ring:
                    default: OneWay
                    description: How the ring of replicas runs. OneWay sends all to the next replica, as NCCL does. BothWays
                      sends half to each neighbour, which holds only for hosts that reverse half their rings.
                    enum:
                    - OneWay
                    - BothWays
                    type: string
                  model:
                    description: The model, from which times and sizes are estimated. Give either this or profile.
                    properties:
                      preset:
                        description: A known shape. Without one, layers, hiddenSize, attentionHeads and vocabularySize are
                          required.
                        enum:
                        - megatron-177b
                        - megatron-462b
                        - mixtral-8x22b
                        - deepseek-671b
                        - llama-3.1-8b
                        - llama-3.1-70b
                        - llama-3.1-405b
                        type: string
                      layers:
                        description: The number of transformer layers.
                        maximum: 1024
                        minimum: 1
                        type: integer
                      hiddenSize:
                        description: The width of the activations between layers.
                        maximum: 131072
                        minimum: 1
                        type: integer
                      attentionHeads:
                        description: The number of query heads.
                        maximum: 1024
                        minimum: 1
                        type: integer
                      vocabularySize:
                        description: The number of tokens in the vocabulary.
                        maximum: 16777216
                        minimum: 1
                        type: integer
                      keyValueHeads:
                        description: The number of key and value heads, for grouped-query attention. The default is attentionHeads.
                        maximum: 1024
                        minimum: 1
                        type: integer
                      headSize:
                        description: The width of a head, without latent attention's rotary part. The default is hiddenSize
                          / attentionHeads.
                        maximum: 131072
                        minimum: 1
                        type: integer
                      ffnSize:
                        description: The inner width of a dense feed-forward network. The default is 4 x hiddenSize, or about
                          8/3 x if gated.
                        maximum: 1048576
                        minimum: 1
                        type: integer
                      gatedFfn:
                        description: Whether feed-forward networks have three matrices, as with SwiGLU, rather than two. The
                          default is false.
                        type: boolean
                      tiedEmbeddings:
                        description: Whether the output layer shares the embedding's weights. The default is false.
                        type: boolean
                      learnedPositions:
                        description: The rows of a learned position table, as in GPT-2. The default is 0, as for rotary positions.
                        maximum: 16777216
                        minimum: 0
                        type: integer
                      experts:
                        description: The routed experts in a layer. The default is 0, a dense model.
                        maximum: 4096
                        minimum: 0
                        type: integer
                      expertsPerToken:
                        description: The routed experts that each token goes to. The default is 2.
                        maximum: 1024
                        minimum: 1
                        type: integer
                      expertFfnSize:
                        description: The inner width of one expert. The default is ffnSize.
                        maximum: 1048576
                        minimum: 1
                        type: integer
                      sharedExperts:
                        description: The further experts that every token goes to. The default is 0.
                        maximum: 1024
                        minimum: 0
                        type: integer
                      denseLayers:
                        description: How many of the first layers have no experts. The default is 0.
                        maximum: 1024
                        minimum: 0
                        type: integer
                      expertLayerInterval:
                        description: After those, the first of every so many layers has experts, and the others are dense.
                          The default is 1.
                        maximum: 1024
                        minimum: 1
                        type: integer
                      keyValueRank:
                        description: 'The width to which latent attention compresses keys and values. The default is 0: attention
                          is not latent.'
                        maximum: 131072
                        minimum: 0
                        type: integer
                      queryRank:
                        description: 'The width to which latent attention compresses queries. The default is 0: they are not
                          compressed.'
                        maximum: 131072
                        minimum: 0
                        type: integer
                      rotaryHeadSize:
                        description: What latent attention adds to headSize for rotary positions. The default is 0.
                        maximum: 131072
                        minimum: 0
                        type: integer
                      valueHeadSize:
                        description: The width of a value head under latent attention. The default is headSize.
                        maximum: 131072
                        minimum: 1
                        type: integer
                      sequenceLength:
                        description: The tokens in a sequence.
                        maximum: 16777216
                        minimum: 1
                        type: integer
                      microBatchSize:
                        default: 1
                        description: The sequences in a micro-batch.
                        maximum: 4096
                        minimum: 1
                        type: integer
                      gpu:
                        default: H100
                        description: The type of GPU, which sets the size and speed of memory and, unless tflops is given,
                          of arithmetic.
                        enum:
                        - A100
                        - H100
                        - H200
                        - B200
                        - GB200
                        type: string
                      precision:
                        default: BF16
                        description: The precision of matrix products. It has no effect when tflops is given.
                        enum:
                        - BF16
                        - FP8
                        type: string
                      tflops:
                        description: The TFLOP/s that a GPU achieves during a forward or backward pass. The default is a share
                          of the GPU's peak.
                        maximum: 100000
                        minimum: 1
                        type: integer
                      layersPerStage:
                        description: The layers of each stage. By default they are split evenly or, if they do not divide,
                          to balance stage times.
                        items:
                          maximum: 1024
                          minimum: 0
                          type: integer
                        maxItems: 256
                        minItems: 1
                        type: array
                      sequenceParallel:
                        default: true
                        description: Whether tensor-parallel GPUs each send a part of an activation, rather than all of it.
                        type: boolean
                      distributedOptimizer:
                        default: true
                        description: Whether the optimizer's state is sharded over the data-parallel GPUs. Gradients are then
                          reduce-scattered before the step, and weights gathered after it. It has no effect on sharded weights.
                        type: boolean
                      optimizerInstances:
                        default: 1
                        description: Megatron's --num-distributed-optimizer-instances. With 1, a flat ring joins all data-parallel
                          GPUs. With more, each instance lies in one replica and reduces its gradients first, and only an
                          all-reduce joins the instances.
                        maximum: 1048576
                        minimum: 1
                        type: integer
                      gradientPrecision:
                        default: FP32
                        description: The precision in which gradients are reduced.
                        enum:
                        - FP32
                        - BF16
                        type: string
                      recompute:
                        default: false
                        description: Whether each backward pass runs the layers' forward pass again.
                        type: boolean
                    required:
                    - sequenceLength
                    type: object
                  profile:
                    description: Measured times and sizes. Give either this or model.
                    properties:
                      activationSize:
                        anyOf:
                        - type: integer
                        - type: string
                        description: The bytes that each GPU sends to the next stage for one micro-batch.
                        maxLength: 32
                        minimum: 0
                        pattern: ^[0-9]+(\.[0-9]+)?([eE]\+?[0-9][0-9]?|[kMGT]|[KMGT]i)?$
                        x-kubernetes-int-or-string: true
                      stages:
                        description: One entry for all stages, or one for each. A stage's times are those of all its chunks
                          together.
                        items:
                          description: What one pipeline stage does in an iteration.
                          properties:
                            forward:
                              description: The forward pass of one micro-batch.
                              maxLength: 32
                              pattern: ^(([0-9]+(\.[0-9]+)?)(ns|us|µs|ms|s|m|h))+$
                              type: string
                            backward:
                              description: The backward pass of one micro-batch.
                              maxLength: 32
                              pattern: ^(([0-9]+(\.[0-9]+)?)(ns|us|µs|ms|s|m|h))+$
                              type: string
                            gradientSize:
                              anyOf:
                              - type: integer
                              - type: string
                              description: The bytes of gradients that each GPU reduces with the other replicas that hold
                                the same weights.
                              maxLength: 32
                              maximum: 17592186044416
                              minimum: 0
                              pattern: ^[0-9]+(\.[0-9]+)?([eE]\+?[0-9][0-9]?|[kMGT]|[KMGT]i)?$
                              x-kubernetes-int-or-string: true
                            optimizer:
                              default: 0s
                              description: The optimizer step that follows the gradient sync.
                              maxLength: 32
                              pattern: ^(([0-9]+(\.[0-9]+)?)(ns|us|µs|ms|s|m|h))+$
                              type: string
                            parameterSize:
                              anyOf:
                              - type: integer
                              - type: string
                              description: With a distributed optimizer, the bytes of weights that each GPU holds once they
                                are gathered. The sync is then a reduce-scatter, and an all-gather follows the optimizer step.
                                Give it for every stage or for none.
                              maxLength: 32
                              maximum: 17592186044416
                              minimum: 0
                              pattern: ^[0-9]+(\.[0-9]+)?([eE]\+?[0-9][0-9]?|[kMGT]|[KMGT]i)?$
                              x-kubernetes-int-or-string: true
                            weightBackward:
                              description: 'The part of backward that a zero-bubble schedule can put off: the weights'' gradients.
                                The default is half.'
                              maxLength: 32
                              pattern: ^(([0-9]+(\.[0-9]+)?)(ns|us|µs|ms|s|m|h))+$
                              type: string
                            collectives:
                              description: What its shard, context and expert groups send. The passes' times are those with
                                every group inside one block.
                              items:
                                description: What a group does in each forward or each backward pass. It adds time only where
                                  the group spans blocks.
                                properties:
                                  group:
                                    description: The group, whose size is in parallelism.
                                    enum:
                                    - Shard
                                    - Context
                                    - Expert
                                    type: string
                                  kind:
                                    description: An all-to-all joins all the group's blocks, and the others run round a ring.
                                    enum:
                                    - AllGather
                                    - ReduceScatter
                                    - AllReduce
                                    - AllToAll
                                    type: string
                                  pass:
                                    description: The pass.
                                    enum:
                                    - Forward
                                    - Backward
                                    type: string
                                  size:
                                    anyOf:
                                    - type: integer
                                    - type: string
                                    description: 'For one GPU, summed over the stage''s layers: the whole buffer or, in an
                                      all-to-all, all that it sends.'
                                    maxLength: 32
                                    maximum: 17592186044416
                                    minimum: 0
                                    pattern: ^[0-9]+(\.[0-9]+)?([eE]\+?[0-9][0-9]?|[kMGT]|[KMGT]i)?$
                                    x-kubernetes-int-or-string: true
                                  overlap:
                                    default: false
                                    description: Whether it runs beside the pass's compute, and not after it.
                                    type: boolean
                                required:
                                - group
                                - kind
                                - pass
                                - size
                                type: object
                              maxItems: 12
                              type: array
                          required:
                          - forward
                          - backward
                          - gradientSize
                          type: object
                        maxItems: 256
                        minItems: 1
                        type: array
                      tiedEmbeddingSize:
                        anyOf:
                        - type: integer
                        - type: string
                        description: If embeddings are tied, the bytes that each GPU of the first and last stage all-reduces
                          with the other.
                        maxLength: 32
                        minimum: 0
                        pattern: ^[0-9]+(\.[0-9]+)?([eE]\+?[0-9][0-9]?|[kMGT]|[KMGT]i)?$
                        x-kubernetes-int-or-string: true
                    required:
                    - activationSize
                    - stages
                    type: object
                  placement:
                    description: Where the job runs. Left out, the operator chooses among the free GPUs.
                    properties:
                      replicas:
                        description: The replicas, in the order of their all-reduce ring.
                        items:
                          description: Where one copy of the pipeline runs.
                          properties:
                            blocks:
                              description: The block of each stage.
                              items:
                                maxLength: 63
                                pattern: ^[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$
                                type: string
                              maxItems: 256
                              minItems: 1
                              type: array
                          required:
                          - blocks
                          type: object
                        maxItems: 32768
                        minItems: 1
                        type: array
                    required:
                    - replicas
                    type: object
                  slowdownTolerance:
                    default: 0%
                    description: The share of iteration time that the job will trade for fewer ports.
                    maxLength: 16
                    pattern: ^[0-9]+(\.[0-9]+)?%$
                    type: string
                  uncertainty:
                    description: How far all compute times may together be from the profile's, either way. Auto chooses the
                      topology that loses least over that range. The default is 30% for a model that Auto plans, and otherwise
                      0%.
                    maxLength: 16
                    pattern: ^[0-9]+(\.[0-9]+)?%$
                    type: string
                  solver:
                    default: {}
                    description: How the topology is chosen.
                    properties:
                      algorithm:
                        default: Auto
                        description: The search to use. Joint needs a fabric with rateControl, and Auto uses rate control
                          where the fabric has it.
                        enum:
                        - Auto
                        - Fast
                        - Topo
                        - Joint
                        - PropAlloc
                        - SqrtAlloc
                        - IterHalve
                        type: string
                      timeLimit:
                        default: 60s
                        description: When the search stops with its best plan so far. The fabric's maxTimeLimit caps it.
                        maxLength: 32
                        pattern: ^(([0-9]+(\.[0-9]+)?)(ns|us|µs|ms|s|m|h))+$
                        type: string
                    type: object
                  workloadRef:
                    description: What runs the job's pods. When it completes, fails or is deleted, the job is Finished.
                    properties:
                      apiVersion:
                        description: Its group and version, such as batch/v1.
                        maxLength: 316
                        pattern: ^[a-z0-9][-.a-z0-9]*/v[a-z0-9]+$
                        type: string
                      kind:
                        description: Job, JobSet, PyTorchJob, TrainJob, or another kind that the controller may read.
                        maxLength: 63
                        pattern: ^[A-Z][A-Za-z0-9]*$
                        type: string
                      name:
                        description: Its name.
                        maxLength: 63
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    required:
                    - apiVersion
                    - kind
                    - name
                    type: object
                required:
                - fabric
                - gpus
                - microBatches
                type: object
              placement:
                description: The placement that the operator chose, if the spec has none.
                properties:
                  replicas:
                    description: The replicas, in the order of their all-reduce ring.
                    items:
                      description: Where one copy of the pipeline runs.
                      properties:
                        blocks:
                          description: The block of each stage.
                          items:
                            maxLength: 63
                            pattern: ^[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$
                            type: string
                          maxItems: 256
                          minItems: 1
                          type: array
                      required:
                      - blocks
                      type: object
                    maxItems: 32768
                    minItems: 1
                    type: array
                required:
                - replicas
                type: object
              workloadUID:
                description: The UID of the workload that the spec refers to. It is recorded before any pod is released.
                maxLength: 128
                type: string
              portGbps:
                description: The port speed that its times were predicted for.
                maximum: 2147483647
                minimum: 0
                type: integer
              uncertainty:
                description: The share by which its compute times were taken to be uncertain when it was admitted. Left out,
                  it is 0.
                maximum: 0.9
                minimum: 0
                type: number
              modelVersion:
                default: 1
                description: The version of the traffic model that predicted its times and rates. A release with another works
                  them out anew, on the same circuits.
                maximum: 2147483647
                minimum: 0
                type: integer
              search:
                description: What the search for a topology found out.
                properties:
                  idealSeconds:
                    description: The iteration time on a non-blocking network.
                    type: number
                  computeSeconds:
                    description: The iteration time with instant transfers between blocks.
                    type: number
                  lowerBoundSeconds:
                    description: No topology within the job's entitlement is faster.
                    type: number
                  unbuildableSeconds:
                    description: The iteration time of the best topology, if the switches could not build it.
                    type: number
                  bestTimes:
                    description: What the worst loss is measured against, also after the circuits have changed.
                    items:
                      description: The best that the job's entitlement allows, if its compute times are off.
                      properties:
                        computeScale:
                          description: The true compute times over those of the spec.
                          type: number
                        iterationSeconds:
                          description: The iteration time of the best topology for them.
                          type: number
                      required:
                      - computeScale
                      - iterationSeconds
                      type: object
                    maxItems: 16
                    type: array
                  entitledPorts:
                    description: The job's share of its blocks' ports.
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                  summary:
                    description: How the plan was found, for people.
                    maxLength: 2048
                    type: string
                  keptFrom:
                    description: Set if the circuits come from a search that no longer applies. The figures here were then
                      worked out anew.
                    enum:
                    - OtherModel
                    - OtherPortSpeed
                    - DeletedAllocation
                    type: string
                required:
                - idealSeconds
                - computeSeconds
                - entitledPorts
                - summary
                type: object
              guaranteed:
                description: The circuits that are never taken back.
                properties:
                  circuits:
                    description: 'One entry for each link: its two blocks, then its circuits. "b0 b1 ocs0:1-33x2" stands for
                      the two circuits that join ports 1 and 2 of ocs0, which lead to b0, with ports 33 and 34, which lead
                      to b1.'
                    items:
                      maxLength: 1048576
                      pattern: ^[^ ]+ [^ ]+( [-a-z0-9]+:[0-9]{1,4}-[0-9]{1,4}(x[0-9]{1,4})?)+$
                      type: string
                    maxItems: 65536
                    type: array
                  iterationSeconds:
                    description: The predicted time of one iteration. Left out while it is worked out anew, or if a link has
                      no circuit.
                    type: number
                  worstLoss:
                    description: The largest share of time that the guaranteed circuits lose against the search's best times.
                    type: number
                  rates:
                    description: What the hosts must enforce for the predicted time to hold. Left out under fair sharing.
                    items:
                      description: How fast some transfers must run.
                      properties:
                        transfers:
                          description: Their kind, sending replicas, sending stage and micro-batches, such as fwd/r0-6:2/s1/m0,3-47,
                            where 0-6:2 is every second one from 0 to 6. A sync or a gather names the ring neighbour that
                            it goes to, next or previous. A sync that is sent chunk by chunk counts its pieces too, as in
                            sync/r0-7/s2/next/m1. Under a schedule other than Megatron's two, a stage's sends to one other
                            stage are counted together, as in send/r0-7/s2/s3/m0-15.
                          maxLength: 131072
                          pattern: ^((fwd|bwd)/r[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?(,[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?)*/s[0-9]+/m[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?(,[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?)*|embed/r[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?(,[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?)*/s[0-9]+/s[0-9]+|send/r[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?(,[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?)*/s[0-9]+/s[0-9]+/m[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?(,[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?)*|(sync|gather)/r[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?(,[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?)*/s[0-9]+/(next|previous)(/m[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?(,[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?)*)?)$
                          type: string
                        segments:
                          description: Each is [start, end, bytesPerSecond], for all flows of one transfer together. Times
                            are in seconds from the moment that sender and receiver have both reached the transfer.
                          items:
                            items:
                              minimum: 0
                              type: number
                            maxItems: 3
                            minItems: 3
                            type: array
                          maxItems: 10922
                          minItems: 1
                          type: array
                      required:
                      - transfers
                      - segments
                      type: object
                    maxItems: 10922
                    type: array
                type: object
              missing:
                description: Guaranteed circuits that lost a port, and wait for another.
                items:
                  description: Two blocks, and the circuits between them.
                  properties:
                    a:
                      description: The block whose name sorts first.
                      maxLength: 63
                      pattern: ^[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$
                      type: string
                    b:
                      description: The other block.
                      maxLength: 63
                      pattern: ^[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$
                      type: string
                    circuits:
                      description: How many circuits join them.
                      maximum: 2147483647
                      minimum: 0
                      type: integer
                  required:
                  - a
                  - b
                  - circuits
                  type: object
                maxItems: 65536
                type: array
              vacated:
                description: The blocks whose GPUs a job that is over has given back, since its pods there have gone.
                items:
                  maxLength: 63
                  pattern: ^[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$
                  type: string
                maxItems: 8192
                type: array
              incoming:
                description: A move off cordoned ports, or a growth of the guarantee, that is under way.
                properties:
                  circuits:
                    description: In the form of a holding's.
                    items:
                      maxLength: 1048576
                      pattern: ^[^ ]+ [^ ]+( [-a-z0-9]+:[0-9]{1,4}-[0-9]{1,4}(x[0-9]{1,4})?)+$
                      type: string
                    maxItems: 65536
                    type: array
                  replacing:
                    description: The guaranteed circuits that will then drain. With none, the guarantee grows.
                    items:
                      maxLength: 1048576
                      pattern: ^[^ ]+ [^ ]+( [-a-z0-9]+:[0-9]{1,4}-[0-9]{1,4}(x[0-9]{1,4})?)+$
                      type: string
                    maxItems: 65536
                    type: array
                required:
                - circuits
                type: object
              borrowed:
                description: The circuits on loan. Its time and rates are those of the guaranteed and the borrowed circuits
                  together.
                properties:
                  circuits:
                    description: 'One entry for each link: its two blocks, then its circuits. "b0 b1 ocs0:1-33x2" stands for
                      the two circuits that join ports 1 and 2 of ocs0, which lead to b0, with ports 33 and 34, which lead
                      to b1.'
                    items:
                      maxLength: 1048576
                      pattern: ^[^ ]+ [^ ]+( [-a-z0-9]+:[0-9]{1,4}-[0-9]{1,4}(x[0-9]{1,4})?)+$
                      type: string
                    maxItems: 65536
                    type: array
                  iterationSeconds:
                    description: The predicted time of one iteration. Left out while it is worked out anew, or if a link has
                      no circuit.
                    type: number
                  worstLoss:
                    description: The largest share of time that the guaranteed circuits lose against the search's best times.
                    type: number
                  rates:
                    description: What the hosts must enforce for the predicted time to hold. Left out under fair sharing.
                    items:
                      description: How fast some transfers must run.
                      properties:
                        transfers:
                          description: Their kind, sending replicas, sending stage and micro-batches, such as fwd/r0-6:2/s1/m0,3-47,
                            where 0-6:2 is every second one from 0 to 6. A sync or a gather names the ring neighbour that
                            it goes to, next or previous. A sync that is sent chunk by chunk counts its pieces too, as in
                            sync/r0-7/s2/next/m1. Under a schedule other than Megatron's two, a stage's sends to one other
                            stage are counted together, as in send/r0-7/s2/s3/m0-15.
                          maxLength: 131072
                          pattern: ^((fwd|bwd)/r[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?(,[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?)*/s[0-9]+/m[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?(,[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?)*|embed/r[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?(,[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?)*/s[0-9]+/s[0-9]+|send/r[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?(,[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?)*/s[0-9]+/s[0-9]+/m[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?(,[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?)*|(sync|gather)/r[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?(,[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?)*/s[0-9]+/(next|previous)(/m[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?(,[0-9]+(-[0-9]+(:[1-9][0-9]*)?)?)*)?)$
                          type: string
                        segments:
                          description: Each is [start, end, bytesPerSecond], for all flows of one transfer together. Times
                            are in seconds from the moment that sender and receiver have both reached the transfer.
                          items:
                            items:
                              minimum: 0
                              type: number
                            maxItems: 3
                            minItems: 3
                            type: array
                          maxItems: 10922
                          minItems: 1
                          type: array
                      required:
                      - transfers
                      - segments
                      type: object
                    maxItems: 10922
                    type: array
                type: object
              draining:
                description: The loans that have been recalled, and guaranteed circuits that have been replaced.
                items:
                  description: Recalled or replaced circuits. Their ports may be another job's already, whose circuits wait
                    for them.
                  properties:
                    circuits:
                      description: In the form of a holding's.
                      items:
                        maxLength: 1048576
                        pattern: ^[^ ]+ [^ ]+( [-a-z0-9]+:[0-9]{1,4}-[0-9]{1,4}(x[0-9]{1,4})?)+$
                        type: string
                      maxItems: 65536
                      type: array
                    until:
                      description: When they will be removed.
                      format: date-time
                      type: string
                  required:
                  - circuits
                  - until
                  type: object
                maxItems: 1024
                type: array
            required:
            - fabric
            - job
            - revision
            - admittedSpec
            - portGbps
            - search
            - guaranteed
            type: object
        required:
        - spec
        type: object
