# Generated from operator/delta_operator/api by `python -m hack.generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: trainingjobs.delta-ocs.dev
spec:
  group: delta-ocs.dev
  scope: Namespaced
  names:
    kind: TrainingJob
    listKind: TrainingJobList
    plural: trainingjobs
    singular: trainingjob
    shortNames:
    - tj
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
    - name: GPUs
      type: integer
      jsonPath: .spec.gpus
    - name: Phase
      type: string
      jsonPath: .status.phase
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Admitted")].reason
    - name: Ports
      type: integer
      jsonPath: .status.granted.ports
    - name: Entitled
      type: integer
      jsonPath: .status.entitledPorts
    - name: Iteration
      type: string
      jsonPath: .status.rounded.iteration
    - name: NCT
      type: string
      jsonPath: .status.rounded.nct
    - name: Ideal
      type: string
      jsonPath: .status.rounded.ideal
      priority: 1
    - name: Degraded
      type: string
      jsonPath: .status.conditions[?(@.type=="Degraded")].status
      priority: 1
    - name: Accepted
      type: string
      jsonPath: .status.conditions[?(@.type=="SpecAccepted")].status
      priority: 1
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Admitted")].message
      priority: 1
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    subresources:
      status: {}
    schema:
      openAPIV3Schema:
        description: A job that needs circuits between its blocks. A tenant writes it.
        properties:
          apiVersion:
            description: The group and version of this object.
            type: string
          metadata:
            properties:
              name:
                type: string
            type: object
          kind:
            description: The kind of this object.
            type: string
          spec:
            description: What the job is.
            properties:
              fabric:
                description: The OCSFabric to run on. It cannot be changed.
                maxLength: 63
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
                x-kubernetes-validations:
                - message: 'cannot be changed: delete the object and create it again'
                  rule: self == oldSelf
              gpus:
                description: How many GPUs the job has.
                maximum: 1048576
                minimum: 1
                type: integer
              gpusPerPod:
                description: The GPUs of one pod. A placement that the operator chooses then never splits a pod between blocks,
                  and counts each node's room in whole pods. It is needed for pods that get their GPUs through resource claims.
                maximum: 4096
                minimum: 1
                type: integer
              rankOrder:
                default: tp-dp-pp
                description: Which index changes fastest as the rank rises. With Megatron's default, a stage is a run of ranks.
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
                description: 'Any other schedule: a row for each stage, in the CSV form of torch.distributed.pipelining, as
                  0F0,0F1,0B0,0B1.'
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
                  in 1F1B the first stage''s during its last pass, and under any other schedule each chunk''s once its own
                  last pass is done.'
                type: boolean
              overlapParameterGather:
                default: false
                description: Whether a distributed optimizer's weights are gathered at the start of the iteration, beside
                  each stage's first forward pass, and not at its end.
                type: boolean
              ring:
                default: OneWay
                description: How the ring of replicas runs. OneWay sends all to the next replica, as NCCL does. BothWays sends
                  half to each neighbour, which holds only for hosts that reverse half their rings.
                enum:
                - OneWay
                - BothWays
                type: string
              model:
                description: The model, from which times and sizes are estimated. Give either this or profile.
                properties:
                  preset:
                    description: A known shape. Without one, layers, hiddenSize, attentionHeads and vocabularySize are required.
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
                    description: The width of a head, without latent attention's rotary part. The default is hiddenSize /
                      attentionHeads.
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
                    description: Whether feed-forward networks have three matrices, as with SwiGLU, rather than two. The default
                      is false.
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
                    description: After those, the first of every so many layers has experts, and the others are dense. The
                      default is 1.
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
                    description: 'The width to which latent attention compresses queries. The default is 0: they are not compressed.'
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
                    description: The type of GPU, which sets the size and speed of memory and, unless tflops is given, of
                      arithmetic.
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
                    description: The layers of each stage. By default they are split evenly or, if they do not divide, to
                      balance stage times.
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
                      GPUs. With more, each instance lies in one replica and reduces its gradients first, and only an all-reduce
                      joins the instances.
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
                    x-kubernetes-validations:
                    - message: must be at most 16Ti
                      rule: '(type(self) == int ? self <= 17592186044416 : !quantity(self).isGreaterThan(quantity(''16Ti'')))'
                  stages:
                    description: One entry for all stages, or one for each. A stage's times are those of all its chunks together.
                    items:
                      description: What one pipeline stage does in an iteration.
                      properties:
                        forward:
                          description: The forward pass of one micro-batch.
                          maxLength: 32
                          pattern: ^(([0-9]+(\.[0-9]+)?)(ns|us|µs|ms|s|m|h))+$
                          type: string
                          x-kubernetes-validations:
                          - message: must be at most 1h
                            rule: duration(self) <= duration('1h')
                          - message: must be more than 0s
                            rule: duration(self) > duration('0s')
                        backward:
                          description: The backward pass of one micro-batch.
                          maxLength: 32
                          pattern: ^(([0-9]+(\.[0-9]+)?)(ns|us|µs|ms|s|m|h))+$
                          type: string
                          x-kubernetes-validations:
                          - message: must be at most 1h
                            rule: duration(self) <= duration('1h')
                          - message: must be more than 0s
                            rule: duration(self) > duration('0s')
                        gradientSize:
                          anyOf:
                          - type: integer
                          - type: string
                          description: The bytes of gradients that each GPU reduces with the other replicas that hold the
                            same weights.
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
                          x-kubernetes-validations:
                          - message: must be at most 1h
                            rule: duration(self) <= duration('1h')
                        parameterSize:
                          anyOf:
                          - type: integer
                          - type: string
                          description: With a distributed optimizer, the bytes of weights that each GPU holds once they are
                            gathered. The sync is then a reduce-scatter, and an all-gather follows the optimizer step. Give
                            it for every stage or for none.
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
                          x-kubernetes-validations:
                          - message: must be at most 1h
                            rule: duration(self) <= duration('1h')
                        collectives:
                          description: What its shard, context and expert groups send. The passes' times are those with every
                            group inside one block.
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
                                description: 'For one GPU, summed over the stage''s layers: the whole buffer or, in an all-to-all,
                                  all that it sends.'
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
                      x-kubernetes-validations:
                      - fieldPath: .weightBackward
                        message: is a part of backward, and cannot be longer
                        rule: '!has(self.weightBackward) || duration(self.weightBackward) <= duration(self.backward)'
                    maxItems: 256
                    minItems: 1
                    type: array
                    x-kubernetes-validations:
                    - message: spec.profile.stages[0].gradientSize must be at most 16Ti
                      rule: 'size(self) == 0 || !has(self[0].gradientSize) || (type(self[0].gradientSize) == int ? self[0].gradientSize
                        <= 17592186044416 : !quantity(self[0].gradientSize).isGreaterThan(quantity(''16Ti'')))'
                    - message: spec.profile.stages[0].parameterSize must be at most 16Ti
                      rule: 'size(self) == 0 || !has(self[0].parameterSize) || (type(self[0].parameterSize) == int ? self[0].parameterSize
                        <= 17592186044416 : !quantity(self[0].parameterSize).isGreaterThan(quantity(''16Ti'')))'
                  tiedEmbeddingSize:
                    anyOf:
                    - type: integer
                    - type: string
                    description: If embeddings are tied, the bytes that each GPU of the first and last stage all-reduces with
                      the other.
                    maxLength: 32
                    minimum: 0
                    pattern: ^[0-9]+(\.[0-9]+)?([eE]\+?[0-9][0-9]?|[kMGT]|[KMGT]i)?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be at most 16Ti
                      rule: '(type(self) == int ? self <= 17592186044416 : !quantity(self).isGreaterThan(quantity(''16Ti'')))'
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
                x-kubernetes-validations:
                - message: must be at most 1000%
                  rule: double(self.replace('%', '')) <= 1000.0
              uncertainty:
                description: How far all compute times may together be from the profile's, either way. Auto chooses the topology
                  that loses least over that range. The default is 30% for a model that Auto plans, and otherwise 0%.
                maxLength: 16
                pattern: ^[0-9]+(\.[0-9]+)?%$
                type: string
                x-kubernetes-validations:
                - message: must be at most 90%
                  rule: double(self.replace('%', '')) <= 90.0
              solver:
                default: {}
                description: How the topology is chosen.
                properties:
                  algorithm:
                    default: Auto
                    description: The search to use. Joint needs a fabric with rateControl, and Auto uses rate control where
                      the fabric has it.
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
                    x-kubernetes-validations:
                    - message: must be more than 0s
                      rule: duration(self) > duration('0s')
                    - message: must be at most 24h
                      rule: duration(self) <= duration('24h')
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
            x-kubernetes-validations:
            - message: needs exactly one of model and profile
              rule: has(self.model) != has(self.profile)
            - fieldPath: .profile.stages
              messageExpression: '"has %d entries, and needs one for all stages or one for each (parallelism.pipeline is %d)".format([size(self.profile.stages),
                self.parallelism.pipeline])'
              rule: '!has(self.profile) || size(self.profile.stages) in [1, self.parallelism.pipeline]'
            - fieldPath: .profile.stages
              message: either every stage has a parameterSize or none has
              rule: '!has(self.profile) || self.profile.stages.all(s, has(s.parameterSize)) || self.profile.stages.all(s,
                !has(s.parameterSize))'
            - fieldPath: .overlapParameterGather
              message: 'needs weights to gather: a parameterSize in the profile''s stages, or the model''s distributedOptimizer
                without parallelism.shard'
              rule: '!self.overlapParameterGather || (has(self.model) ? self.model.distributedOptimizer && self.parallelism.shard
                == 1 : !has(self.profile) || self.profile.stages.exists(s, has(s.parameterSize)))'
            - fieldPath: .placement.replicas
              messageExpression: '"every replica must list one block for each stage (parallelism.pipeline is %d)".format([self.parallelism.pipeline])'
              rule: '!has(self.placement) || self.placement.replicas.all(r, size(r.blocks) == self.parallelism.pipeline)'
            - fieldPath: .gpus
              messageExpression: '"%d GPUs do not divide evenly over %d replicas x %d stages".format([self.gpus, (has(self.placement)
                ? size(self.placement.replicas) : 1), self.parallelism.pipeline])'
              rule: 'self.gpus % ((has(self.placement) ? size(self.placement.replicas) : 1) * self.parallelism.pipeline) ==
                0'
            - fieldPath: .gpusPerPod
              messageExpression: '"must divide the job''s %d GPUs".format([self.gpus])'
              rule: '!has(self.gpusPerPod) || self.gpus % self.gpusPerPod == 0'
            - fieldPath: .gpus
              messageExpression: '"each stage of a replica gets %d GPUs, which must be a multiple of tensor = %d, since a
                tensor group may not span blocks".format([(self.gpus / ((has(self.placement) ? size(self.placement.replicas)
                : 1) * self.parallelism.pipeline)), self.parallelism.tensor])'
              rule: '(self.gpus / ((has(self.placement) ? size(self.placement.replicas) : 1) * self.parallelism.pipeline))
                % (self.parallelism.tensor) == 0 || self.gpus % ((has(self.placement) ? size(self.placement.replicas) : 1)
                * self.parallelism.pipeline) != 0'
            - fieldPath: .gpus
              messageExpression: '"each stage of a replica gets %d GPUs, which must be a multiple of expertTensor = %d, since
                a tensor group may not span blocks".format([(self.gpus / ((has(self.placement) ? size(self.placement.replicas)
                : 1) * self.parallelism.pipeline)), (has(self.parallelism.expertTensor) ? self.parallelism.expertTensor :
                self.parallelism.tensor)])'
              rule: '(self.gpus / ((has(self.placement) ? size(self.placement.replicas) : 1) * self.parallelism.pipeline))
                % ((has(self.parallelism.expertTensor) ? self.parallelism.expertTensor : self.parallelism.tensor)) == 0 ||
                self.gpus % ((has(self.placement) ? size(self.placement.replicas) : 1) * self.parallelism.pipeline) != 0'
            - fieldPath: .gpus
              messageExpression: '"each stage gets %d GPUs in all, which must be a multiple of tensor x context = %d".format([(self.gpus
                / self.parallelism.pipeline), self.parallelism.tensor * self.parallelism.context])'
              rule: '(self.gpus / self.parallelism.pipeline) % (self.parallelism.tensor * self.parallelism.context) == 0 ||
                self.gpus % ((has(self.placement) ? size(self.placement.replicas) : 1) * self.parallelism.pipeline) != 0'
            - fieldPath: .gpus
              messageExpression: '"each stage gets %d GPUs in all, which must be a multiple of tensor x context x shard =
                %d".format([(self.gpus / self.parallelism.pipeline), self.parallelism.tensor * self.parallelism.context *
                self.parallelism.shard])'
              rule: '(self.gpus / self.parallelism.pipeline) % (self.parallelism.tensor * self.parallelism.context * self.parallelism.shard)
                == 0 || self.gpus % ((has(self.placement) ? size(self.placement.replicas) : 1) * self.parallelism.pipeline)
                != 0'
            - fieldPath: .gpus
              messageExpression: '"each stage gets %d GPUs in all, which must be a multiple of expertTensor (by default, tensor)
                x expert = %d".format([(self.gpus / self.parallelism.pipeline), (has(self.parallelism.expertTensor) ? self.parallelism.expertTensor
                : self.parallelism.tensor) * self.parallelism.expert])'
              rule: '(self.gpus / self.parallelism.pipeline) % ((has(self.parallelism.expertTensor) ? self.parallelism.expertTensor
                : self.parallelism.tensor) * self.parallelism.expert) == 0 || self.gpus % ((has(self.placement) ? size(self.placement.replicas)
                : 1) * self.parallelism.pipeline) != 0'
            - fieldPath: .gpus
              messageExpression: '"each stage of a replica gets %d GPUs, which must be a multiple or a divisor of tensor x
                context = %d".format([(self.gpus / ((has(self.placement) ? size(self.placement.replicas) : 1) * self.parallelism.pipeline)),
                self.parallelism.tensor * self.parallelism.context])'
              rule: '(self.gpus / ((has(self.placement) ? size(self.placement.replicas) : 1) * self.parallelism.pipeline))
                % (self.parallelism.tensor * self.parallelism.context) == 0 || (self.parallelism.tensor * self.parallelism.context)
                % (self.gpus / ((has(self.placement) ? size(self.placement.replicas) : 1) * self.parallelism.pipeline)) ==
                0 || self.gpus % ((has(self.placement) ? size(self.placement.replicas) : 1) * self.parallelism.pipeline) !=
                0'
            - fieldPath: .gpus
              messageExpression: '"each stage of a replica gets %d GPUs, which must be a multiple or a divisor of tensor x
                context x shard = %d".format([(self.gpus / ((has(self.placement) ? size(self.placement.replicas) : 1) * self.parallelism.pipeline)),
                self.parallelism.tensor * self.parallelism.context * self.parallelism.shard])'
              rule: '(self.gpus / ((has(self.placement) ? size(self.placement.replicas) : 1) * self.parallelism.pipeline))
                % (self.parallelism.tensor * self.parallelism.context * self.parallelism.shard) == 0 || (self.parallelism.tensor
                * self.parallelism.context * self.parallelism.shard) % (self.gpus / ((has(self.placement) ? size(self.placement.replicas)
                : 1) * self.parallelism.pipeline)) == 0 || self.gpus % ((has(self.placement) ? size(self.placement.replicas)
                : 1) * self.parallelism.pipeline) != 0'
            - fieldPath: .gpus
              messageExpression: '"each stage of a replica gets %d GPUs, which must be a multiple or a divisor of expertTensor
                (by default, tensor) x expert = %d".format([(self.gpus / ((has(self.placement) ? size(self.placement.replicas)
                : 1) * self.parallelism.pipeline)), (has(self.parallelism.expertTensor) ? self.parallelism.expertTensor :
                self.parallelism.tensor) * self.parallelism.expert])'
              rule: '(self.gpus / ((has(self.placement) ? size(self.placement.replicas) : 1) * self.parallelism.pipeline))
                % ((has(self.parallelism.expertTensor) ? self.parallelism.expertTensor : self.parallelism.tensor) * self.parallelism.expert)
                == 0 || ((has(self.parallelism.expertTensor) ? self.parallelism.expertTensor : self.parallelism.tensor) *
                self.parallelism.expert) % (self.gpus / ((has(self.placement) ? size(self.placement.replicas) : 1) * self.parallelism.pipeline))
                == 0 || self.gpus % ((has(self.placement) ? size(self.placement.replicas) : 1) * self.parallelism.pipeline)
                != 0'
            - fieldPath: .model.optimizerInstances
              messageExpression: '"%d must divide the data-parallel size, which is %d counting context, and %d for any experts".format([(has(self.model)
                ? self.model.optimizerInstances : 1), self.gpus / self.parallelism.pipeline / self.parallelism.tensor, self.gpus
                / self.parallelism.pipeline / ((has(self.parallelism.expertTensor) ? self.parallelism.expertTensor : self.parallelism.tensor)
                * self.parallelism.expert)])'
              rule: '(has(self.model) ? self.model.optimizerInstances : 1) == 1 || self.gpus / self.parallelism.pipeline /
                self.parallelism.tensor % (has(self.model) ? self.model.optimizerInstances : 1) == 0 && self.gpus / self.parallelism.pipeline
                / ((has(self.parallelism.expertTensor) ? self.parallelism.expertTensor : self.parallelism.tensor) * self.parallelism.expert)
                % (has(self.model) ? self.model.optimizerInstances : 1) == 0'
            - fieldPath: .model.optimizerInstances
              messageExpression: '"must be 1 or a multiple of the %d replicas, since an instance lies in one replica".format([(has(self.placement)
                ? size(self.placement.replicas) : 1)])'
              rule: '(has(self.model) ? self.model.optimizerInstances : 1) == 1 || (has(self.model) ? self.model.optimizerInstances
                : 1) % (has(self.placement) ? size(self.placement.replicas) : 1) == 0'
            - message: takes at most one of schedule and scheduleTable
              rule: '!has(self.schedule) || !has(self.scheduleTable)'
            - fieldPath: .scheduleTable
              messageExpression: '"needs one row for each stage (parallelism.pipeline is %d)".format([self.parallelism.pipeline])'
              rule: '!has(self.scheduleTable) || size(self.scheduleTable) == self.parallelism.pipeline'
            - fieldPath: .parallelism.virtualPipeline
              message: must be 1 under 1F1B, or left out
              rule: '!has(self.schedule) || self.schedule != ''1F1B'' || self.parallelism.virtualPipeline in [1, 1]'
            - fieldPath: .parallelism.virtualPipeline
              message: must be 1 under GPipe, or left out
              rule: '!has(self.schedule) || self.schedule != ''GPipe'' || self.parallelism.virtualPipeline in [1, 1]'
            - fieldPath: .parallelism.virtualPipeline
              message: must be 2 under ZBVZeroBubble, or left out
              rule: '!has(self.schedule) || self.schedule != ''ZBVZeroBubble'' || self.parallelism.virtualPipeline in [1,
                2]'
            - fieldPath: .parallelism.virtualPipeline
              message: must be 2 under DualPipeV, or left out
              rule: '!has(self.schedule) || self.schedule != ''DualPipeV'' || self.parallelism.virtualPipeline in [1, 2]'
            - fieldPath: .parallelism.virtualPipeline
              message: must be 2 or more under Interleaved1F1B
              rule: '!has(self.schedule) || self.schedule != ''Interleaved1F1B'' || self.parallelism.virtualPipeline > 1'
            - fieldPath: .parallelism.virtualPipeline
              message: interleaving needs a pipeline of two stages or more
              rule: self.parallelism.virtualPipeline == 1 || !(!has(self.scheduleTable) && (!has(self.schedule) || self.schedule
                in ['1F1B', 'Interleaved1F1B'])) || self.parallelism.pipeline > 1
            - fieldPath: .microBatches
              messageExpression: '"interleaving takes them in groups of %d, and every group, the last too, must have %d or
                more".format([(has(self.microBatchGroupSize) ? self.microBatchGroupSize : self.parallelism.pipeline), self.parallelism.pipeline])'
              rule: 'self.parallelism.virtualPipeline == 1 || !(!has(self.scheduleTable) && (!has(self.schedule) || self.schedule
                in [''1F1B'', ''Interleaved1F1B''])) || (has(self.microBatchGroupSize) ? self.microBatchGroupSize : self.parallelism.pipeline)
                >= self.parallelism.pipeline && self.microBatches >= (has(self.microBatchGroupSize) ? self.microBatchGroupSize
                : self.parallelism.pipeline) && (self.microBatches % (has(self.microBatchGroupSize) ? self.microBatchGroupSize
                : self.parallelism.pipeline) == 0 || self.microBatches % (has(self.microBatchGroupSize) ? self.microBatchGroupSize
                : self.parallelism.pipeline) >= self.parallelism.pipeline)'
            - fieldPath: .microBatchGroupSize
              message: has no effect under this schedule
              rule: '!has(self.microBatchGroupSize) || (!has(self.scheduleTable) && (!has(self.schedule) || self.schedule
                in [''1F1B'', ''Interleaved1F1B'']))'
            - fieldPath: .microBatches
              message: DualPipeV needs two or more for each stage
              rule: '!has(self.schedule) || self.schedule != ''DualPipeV'' || self.microBatches >= 2 * self.parallelism.pipeline'
            - fieldPath: .microBatches
              message: InterleavedZeroBubble needs them to fall into equal rounds, as any multiple of parallelism.pipeline
                does
              rule: '!has(self.schedule) || self.schedule != ''InterleavedZeroBubble'' || self.microBatches % (self.microBatches
                < self.parallelism.pipeline ? 1 : self.microBatches / self.parallelism.pipeline) == 0'
            - fieldPath: .model.layers
              message: is required without a preset
              rule: '!has(self.model) || has(self.model.preset) || has(self.model.layers)'
            - fieldPath: .model.hiddenSize
              message: is required without a preset
              rule: '!has(self.model) || has(self.model.preset) || has(self.model.hiddenSize)'
            - fieldPath: .model.attentionHeads
              message: is required without a preset
              rule: '!has(self.model) || has(self.model.preset) || has(self.model.attentionHeads)'
            - fieldPath: .model.vocabularySize
              message: is required without a preset
              rule: '!has(self.model) || has(self.model.preset) || has(self.model.vocabularySize)'
            - fieldPath: .model.expertsPerToken
              message: has no effect without experts
              rule: '!has(self.model) || !has(self.model.expertsPerToken) || self.model.expertsPerToken == 0 || (has(self.model.experts)
                ? self.model.experts : has(self.model.preset) ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b":
                8, "deepseek-671b": 256, "llama-3.1-8b": 0, "llama-3.1-70b": 0, "llama-3.1-405b": 0}[self.model.preset] :
                0) > 0 || !(has(self.model.preset) || has(self.model.layers) && has(self.model.hiddenSize) && has(self.model.attentionHeads)
                && has(self.model.vocabularySize))'
            - fieldPath: .model.expertFfnSize
              message: has no effect without experts
              rule: '!has(self.model) || !has(self.model.expertFfnSize) || self.model.expertFfnSize == 0 || (has(self.model.experts)
                ? self.model.experts : has(self.model.preset) ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b":
                8, "deepseek-671b": 256, "llama-3.1-8b": 0, "llama-3.1-70b": 0, "llama-3.1-405b": 0}[self.model.preset] :
                0) > 0 || !(has(self.model.preset) || has(self.model.layers) && has(self.model.hiddenSize) && has(self.model.attentionHeads)
                && has(self.model.vocabularySize))'
            - fieldPath: .model.sharedExperts
              message: has no effect without experts
              rule: '!has(self.model) || !has(self.model.sharedExperts) || self.model.sharedExperts == 0 || (has(self.model.experts)
                ? self.model.experts : has(self.model.preset) ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b":
                8, "deepseek-671b": 256, "llama-3.1-8b": 0, "llama-3.1-70b": 0, "llama-3.1-405b": 0}[self.model.preset] :
                0) > 0 || !(has(self.model.preset) || has(self.model.layers) && has(self.model.hiddenSize) && has(self.model.attentionHeads)
                && has(self.model.vocabularySize))'
            - fieldPath: .model.denseLayers
              message: has no effect without experts
              rule: '!has(self.model) || !has(self.model.denseLayers) || self.model.denseLayers == 0 || (has(self.model.experts)
                ? self.model.experts : has(self.model.preset) ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b":
                8, "deepseek-671b": 256, "llama-3.1-8b": 0, "llama-3.1-70b": 0, "llama-3.1-405b": 0}[self.model.preset] :
                0) > 0 || !(has(self.model.preset) || has(self.model.layers) && has(self.model.hiddenSize) && has(self.model.attentionHeads)
                && has(self.model.vocabularySize))'
            - fieldPath: .model.expertLayerInterval
              message: has no effect without experts
              rule: '!has(self.model) || !has(self.model.expertLayerInterval) || self.model.expertLayerInterval == 0 || (has(self.model.experts)
                ? self.model.experts : has(self.model.preset) ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b":
                8, "deepseek-671b": 256, "llama-3.1-8b": 0, "llama-3.1-70b": 0, "llama-3.1-405b": 0}[self.model.preset] :
                0) > 0 || !(has(self.model.preset) || has(self.model.layers) && has(self.model.hiddenSize) && has(self.model.attentionHeads)
                && has(self.model.vocabularySize))'
            - fieldPath: .model.queryRank
              message: has no effect without keyValueRank
              rule: '!has(self.model) || !has(self.model.queryRank) || self.model.queryRank == 0 || (has(self.model.keyValueRank)
                ? self.model.keyValueRank : has(self.model.preset) ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b":
                0, "deepseek-671b": 512, "llama-3.1-8b": 0, "llama-3.1-70b": 0, "llama-3.1-405b": 0}[self.model.preset] :
                0) > 0 || !(has(self.model.preset) || has(self.model.layers) && has(self.model.hiddenSize) && has(self.model.attentionHeads)
                && has(self.model.vocabularySize))'
            - fieldPath: .model.rotaryHeadSize
              message: has no effect without keyValueRank
              rule: '!has(self.model) || !has(self.model.rotaryHeadSize) || self.model.rotaryHeadSize == 0 || (has(self.model.keyValueRank)
                ? self.model.keyValueRank : has(self.model.preset) ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b":
                0, "deepseek-671b": 512, "llama-3.1-8b": 0, "llama-3.1-70b": 0, "llama-3.1-405b": 0}[self.model.preset] :
                0) > 0 || !(has(self.model.preset) || has(self.model.layers) && has(self.model.hiddenSize) && has(self.model.attentionHeads)
                && has(self.model.vocabularySize))'
            - fieldPath: .model.valueHeadSize
              message: has no effect without keyValueRank
              rule: '!has(self.model) || !has(self.model.valueHeadSize) || self.model.valueHeadSize == 0 || (has(self.model.keyValueRank)
                ? self.model.keyValueRank : has(self.model.preset) ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b":
                0, "deepseek-671b": 512, "llama-3.1-8b": 0, "llama-3.1-70b": 0, "llama-3.1-405b": 0}[self.model.preset] :
                0) > 0 || !(has(self.model.preset) || has(self.model.layers) && has(self.model.hiddenSize) && has(self.model.attentionHeads)
                && has(self.model.vocabularySize))'
            - fieldPath: .model.optimizerInstances
              message: has no effect without distributedOptimizer
              rule: '!has(self.model) || self.model.optimizerInstances == 1 || self.model.distributedOptimizer || !(has(self.model.preset)
                || has(self.model.layers) && has(self.model.hiddenSize) && has(self.model.attentionHeads) && has(self.model.vocabularySize))'
            - fieldPath: .model.optimizerInstances
              message: has no effect on sharded weights
              rule: '!has(self.model) || self.model.optimizerInstances == 1 || self.parallelism.shard == 1 || !(has(self.model.preset)
                || has(self.model.layers) && has(self.model.hiddenSize) && has(self.model.attentionHeads) && has(self.model.vocabularySize))'
            - fieldPath: .model.hiddenSize
              messageExpression: '"%d does not divide over %d attentionHeads, so headSize is required".format([(has(self.model.hiddenSize)
                ? self.model.hiddenSize : {"megatron-177b": 12288, "megatron-462b": 18432, "mixtral-8x22b": 6144, "deepseek-671b":
                7168, "llama-3.1-8b": 4096, "llama-3.1-70b": 8192, "llama-3.1-405b": 16384}[self.model.preset]), (has(self.model.attentionHeads)
                ? self.model.attentionHeads : {"megatron-177b": 96, "megatron-462b": 144, "mixtral-8x22b": 48, "deepseek-671b":
                128, "llama-3.1-8b": 32, "llama-3.1-70b": 64, "llama-3.1-405b": 128}[self.model.preset])])'
              rule: '!has(self.model) || !has(self.model.headSize) && !has(self.model.hiddenSize) && !has(self.model.attentionHeads)
                || (has(self.model.headSize) ? self.model.headSize : has(self.model.preset) ? {"megatron-177b": 0, "megatron-462b":
                0, "mixtral-8x22b": 0, "deepseek-671b": 128, "llama-3.1-8b": 0, "llama-3.1-70b": 0, "llama-3.1-405b": 0}[self.model.preset]
                : 0) > 0 || (has(self.model.hiddenSize) ? self.model.hiddenSize : {"megatron-177b": 12288, "megatron-462b":
                18432, "mixtral-8x22b": 6144, "deepseek-671b": 7168, "llama-3.1-8b": 4096, "llama-3.1-70b": 8192, "llama-3.1-405b":
                16384}[self.model.preset]) % (has(self.model.attentionHeads) ? self.model.attentionHeads : {"megatron-177b":
                96, "megatron-462b": 144, "mixtral-8x22b": 48, "deepseek-671b": 128, "llama-3.1-8b": 32, "llama-3.1-70b":
                64, "llama-3.1-405b": 128}[self.model.preset]) == 0 || !(has(self.model.preset) || has(self.model.layers)
                && has(self.model.hiddenSize) && has(self.model.attentionHeads) && has(self.model.vocabularySize))'
            - fieldPath: .model.keyValueHeads
              messageExpression: '"%d must divide the %d attentionHeads".format([(has(self.model.keyValueHeads) ? self.model.keyValueHeads
                : has(self.model.preset) ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b": 8, "deepseek-671b": 0,
                "llama-3.1-8b": 8, "llama-3.1-70b": 8, "llama-3.1-405b": 8}[self.model.preset] : 0), (has(self.model.attentionHeads)
                ? self.model.attentionHeads : {"megatron-177b": 96, "megatron-462b": 144, "mixtral-8x22b": 48, "deepseek-671b":
                128, "llama-3.1-8b": 32, "llama-3.1-70b": 64, "llama-3.1-405b": 128}[self.model.preset])])'
              rule: '!has(self.model) || !has(self.model.keyValueHeads) && !has(self.model.attentionHeads) || (has(self.model.keyValueHeads)
                ? self.model.keyValueHeads : has(self.model.preset) ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b":
                8, "deepseek-671b": 0, "llama-3.1-8b": 8, "llama-3.1-70b": 8, "llama-3.1-405b": 8}[self.model.preset] : 0)
                == 0 || (has(self.model.attentionHeads) ? self.model.attentionHeads : {"megatron-177b": 96, "megatron-462b":
                144, "mixtral-8x22b": 48, "deepseek-671b": 128, "llama-3.1-8b": 32, "llama-3.1-70b": 64, "llama-3.1-405b":
                128}[self.model.preset]) % (has(self.model.keyValueHeads) ? self.model.keyValueHeads : has(self.model.preset)
                ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b": 8, "deepseek-671b": 0, "llama-3.1-8b": 8, "llama-3.1-70b":
                8, "llama-3.1-405b": 8}[self.model.preset] : 0) == 0 || !(has(self.model.preset) || has(self.model.layers)
                && has(self.model.hiddenSize) && has(self.model.attentionHeads) && has(self.model.vocabularySize))'
            - fieldPath: .model.expertsPerToken
              messageExpression: '"%d is more than the %d experts".format([(has(self.model.expertsPerToken) ? self.model.expertsPerToken
                : has(self.model.preset) ? {"megatron-177b": 2, "megatron-462b": 2, "mixtral-8x22b": 2, "deepseek-671b": 8,
                "llama-3.1-8b": 2, "llama-3.1-70b": 2, "llama-3.1-405b": 2}[self.model.preset] : 2), (has(self.model.experts)
                ? self.model.experts : has(self.model.preset) ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b":
                8, "deepseek-671b": 256, "llama-3.1-8b": 0, "llama-3.1-70b": 0, "llama-3.1-405b": 0}[self.model.preset] :
                0)])'
              rule: '!has(self.model) || (has(self.model.experts) ? self.model.experts : has(self.model.preset) ? {"megatron-177b":
                0, "megatron-462b": 0, "mixtral-8x22b": 8, "deepseek-671b": 256, "llama-3.1-8b": 0, "llama-3.1-70b": 0, "llama-3.1-405b":
                0}[self.model.preset] : 0) == 0 || (has(self.model.expertsPerToken) ? self.model.expertsPerToken : has(self.model.preset)
                ? {"megatron-177b": 2, "megatron-462b": 2, "mixtral-8x22b": 2, "deepseek-671b": 8, "llama-3.1-8b": 2, "llama-3.1-70b":
                2, "llama-3.1-405b": 2}[self.model.preset] : 2) <= (has(self.model.experts) ? self.model.experts : has(self.model.preset)
                ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b": 8, "deepseek-671b": 256, "llama-3.1-8b": 0, "llama-3.1-70b":
                0, "llama-3.1-405b": 0}[self.model.preset] : 0) || !(has(self.model.preset) || has(self.model.layers) && has(self.model.hiddenSize)
                && has(self.model.attentionHeads) && has(self.model.vocabularySize))'
            - fieldPath: .model.denseLayers
              messageExpression: '"%d is more than the %d layers".format([(has(self.model.denseLayers) ? self.model.denseLayers
                : has(self.model.preset) ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b": 0, "deepseek-671b": 3,
                "llama-3.1-8b": 0, "llama-3.1-70b": 0, "llama-3.1-405b": 0}[self.model.preset] : 0), (has(self.model.layers)
                ? self.model.layers : {"megatron-177b": 96, "megatron-462b": 112, "mixtral-8x22b": 56, "deepseek-671b": 61,
                "llama-3.1-8b": 32, "llama-3.1-70b": 80, "llama-3.1-405b": 126}[self.model.preset])])'
              rule: '!has(self.model) || (has(self.model.experts) ? self.model.experts : has(self.model.preset) ? {"megatron-177b":
                0, "megatron-462b": 0, "mixtral-8x22b": 8, "deepseek-671b": 256, "llama-3.1-8b": 0, "llama-3.1-70b": 0, "llama-3.1-405b":
                0}[self.model.preset] : 0) == 0 || (has(self.model.denseLayers) ? self.model.denseLayers : has(self.model.preset)
                ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b": 0, "deepseek-671b": 3, "llama-3.1-8b": 0, "llama-3.1-70b":
                0, "llama-3.1-405b": 0}[self.model.preset] : 0) <= (has(self.model.layers) ? self.model.layers : {"megatron-177b":
                96, "megatron-462b": 112, "mixtral-8x22b": 56, "deepseek-671b": 61, "llama-3.1-8b": 32, "llama-3.1-70b": 80,
                "llama-3.1-405b": 126}[self.model.preset]) || !(has(self.model.preset) || has(self.model.layers) && has(self.model.hiddenSize)
                && has(self.model.attentionHeads) && has(self.model.vocabularySize))'
            - fieldPath: .model.layersPerStage
              messageExpression: '"needs one entry for each stage (parallelism.pipeline is %d)".format([self.parallelism.pipeline])'
              rule: '!has(self.model) || !has(self.model.layersPerStage) || size(self.model.layersPerStage) == self.parallelism.pipeline
                || !(has(self.model.preset) || has(self.model.layers) && has(self.model.hiddenSize) && has(self.model.attentionHeads)
                && has(self.model.vocabularySize))'
            - fieldPath: .model.layersPerStage
              messageExpression: '"adds up to %d, and the model has %d layers".format([self.model.layersPerStage.sum(), (has(self.model.layers)
                ? self.model.layers : {"megatron-177b": 96, "megatron-462b": 112, "mixtral-8x22b": 56, "deepseek-671b": 61,
                "llama-3.1-8b": 32, "llama-3.1-70b": 80, "llama-3.1-405b": 126}[self.model.preset])])'
              rule: '!has(self.model) || !has(self.model.layersPerStage) || self.model.layersPerStage.sum() == (has(self.model.layers)
                ? self.model.layers : {"megatron-177b": 96, "megatron-462b": 112, "mixtral-8x22b": 56, "deepseek-671b": 61,
                "llama-3.1-8b": 32, "llama-3.1-70b": 80, "llama-3.1-405b": 126}[self.model.preset]) || !(has(self.model.preset)
                || has(self.model.layers) && has(self.model.hiddenSize) && has(self.model.attentionHeads) && has(self.model.vocabularySize))'
            - fieldPath: .model.sequenceLength
              messageExpression: '"must be a multiple of context (x tensor, under sequenceParallel) = %d".format([self.parallelism.context
                * (self.model.sequenceParallel ? self.parallelism.tensor : 1)])'
              rule: '!has(self.model) || self.model.sequenceLength % (self.parallelism.context * (self.model.sequenceParallel
                ? self.parallelism.tensor : 1)) == 0 || !(has(self.model.preset) || has(self.model.layers) && has(self.model.hiddenSize)
                && has(self.model.attentionHeads) && has(self.model.vocabularySize))'
            - fieldPath: .parallelism.pipeline
              messageExpression: '"%d stages are more than the model''s %d layers".format([self.parallelism.pipeline, (has(self.model.layers)
                ? self.model.layers : {"megatron-177b": 96, "megatron-462b": 112, "mixtral-8x22b": 56, "deepseek-671b": 61,
                "llama-3.1-8b": 32, "llama-3.1-70b": 80, "llama-3.1-405b": 126}[self.model.preset])])'
              rule: '!has(self.model) || self.parallelism.pipeline <= (has(self.model.layers) ? self.model.layers : {"megatron-177b":
                96, "megatron-462b": 112, "mixtral-8x22b": 56, "deepseek-671b": 61, "llama-3.1-8b": 32, "llama-3.1-70b": 80,
                "llama-3.1-405b": 126}[self.model.preset]) || has(self.model.layersPerStage) || !(has(self.model.preset) ||
                has(self.model.layers) && has(self.model.hiddenSize) && has(self.model.attentionHeads) && has(self.model.vocabularySize))'
            - fieldPath: .parallelism.tensor
              messageExpression: '"%d must divide the model''s %d attentionHeads".format([self.parallelism.tensor, (has(self.model.attentionHeads)
                ? self.model.attentionHeads : {"megatron-177b": 96, "megatron-462b": 144, "mixtral-8x22b": 48, "deepseek-671b":
                128, "llama-3.1-8b": 32, "llama-3.1-70b": 64, "llama-3.1-405b": 128}[self.model.preset])])'
              rule: '!has(self.model) || (has(self.model.attentionHeads) ? self.model.attentionHeads : {"megatron-177b": 96,
                "megatron-462b": 144, "mixtral-8x22b": 48, "deepseek-671b": 128, "llama-3.1-8b": 32, "llama-3.1-70b": 64,
                "llama-3.1-405b": 128}[self.model.preset]) % self.parallelism.tensor == 0 || !(has(self.model.preset) || has(self.model.layers)
                && has(self.model.hiddenSize) && has(self.model.attentionHeads) && has(self.model.vocabularySize))'
            - fieldPath: .parallelism.expert
              messageExpression: '"%d GPUs cannot share the model''s %d experts evenly".format([self.parallelism.expert, (has(self.model.experts)
                ? self.model.experts : has(self.model.preset) ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b":
                8, "deepseek-671b": 256, "llama-3.1-8b": 0, "llama-3.1-70b": 0, "llama-3.1-405b": 0}[self.model.preset] :
                0)])'
              rule: '!has(self.model) || self.parallelism.expert == 1 || (has(self.model.experts) ? self.model.experts : has(self.model.preset)
                ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b": 8, "deepseek-671b": 256, "llama-3.1-8b": 0, "llama-3.1-70b":
                0, "llama-3.1-405b": 0}[self.model.preset] : 0) > 0 && (has(self.model.experts) ? self.model.experts : has(self.model.preset)
                ? {"megatron-177b": 0, "megatron-462b": 0, "mixtral-8x22b": 8, "deepseek-671b": 256, "llama-3.1-8b": 0, "llama-3.1-70b":
                0, "llama-3.1-405b": 0}[self.model.preset] : 0) % self.parallelism.expert == 0 || !(has(self.model.preset)
                || has(self.model.layers) && has(self.model.hiddenSize) && has(self.model.attentionHeads) && has(self.model.vocabularySize))'
          status:
            description: What the job holds, or why it waits.
            properties:
              phase:
                description: The job's state in one word.
                enum:
                - Pending
                - Configuring
                - Ready
                - Finished
                - Failed
                type: string
              queuedAt:
                description: Its age in the queue. Reset when it asks for other GPUs, comes back from Failed, or is queued
                  again.
                format: date-time
                type: string
              queuedGPUs:
                description: The size at which it was queued.
                maximum: 2147483647
                minimum: 0
                type: integer
              queuedFor:
                description: A digest of the placement and the split with which it was queued.
                maxLength: 64
                type: string
              workload:
                description: The workload that the job is, or was last, for. A Finished job queues again when another takes
                  its name.
                properties:
                  ref:
                    description: Where it was found.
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
                  uid:
                    description: Its UID.
                    maxLength: 128
                    type: string
                required:
                - ref
                - uid
                type: object
              revision:
                description: The revision of the OCSAllocation that this status describes.
                maximum: 2147483647
                minimum: 0
                type: integer
              placement:
                description: The placement in use.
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
              parameters:
                description: How many parameters the model has. Left out for a job with a profile.
                format: int64
                minimum: 0
                type: integer
              gpuMemoryBytes:
                description: The memory that its fullest GPU is estimated to need. Left out for a job with a profile.
                format: int64
                minimum: 0
                type: integer
              modelVersion:
                description: The version of the traffic model that predicted the times and rates here. Left out, it is 1.
                maximum: 2147483647
                minimum: 0
                type: integer
              uncertainty:
                description: 'The uncertainty that it was admitted with, as a share: 0.3 is 30%. Left out, it is 0.'
                type: number
              idealSeconds:
                description: The iteration time on a non-blocking network.
                type: number
              lowerBoundSeconds:
                description: No topology within the job's entitlement is faster. Left out when unknown.
                type: number
              entitledPorts:
                description: The job's share of its blocks' ports, in proportion to its GPUs there.
                maximum: 2147483647
                minimum: 0
                type: integer
              guaranteed:
                description: The job's own circuits, which are never taken back.
                properties:
                  iterationSeconds:
                    description: The predicted time of one iteration.
                    type: number
                  nct:
                    description: 'Normalized communication time: the delay that the network adds, over the delay that a non-blocking
                      one would add. Left out when that one adds none.'
                    type: number
                  worstLoss:
                    description: 'The largest share of time that it loses to the best topology for the true compute times,
                      if those are within the uncertainty: 0.004 is 0.4%. Given for the guaranteed circuits of a job that
                      Auto planned.'
                    type: number
                  ports:
                    description: 'The ports used: two for each circuit.'
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                  links:
                    description: The circuits, link by link.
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
                required:
                - ports
                - links
                type: object
              granted:
                description: The guaranteed circuits and, once they are all up, the borrowed ones. Draining ones do not count.
                properties:
                  iterationSeconds:
                    description: The predicted time of one iteration.
                    type: number
                  nct:
                    description: 'Normalized communication time: the delay that the network adds, over the delay that a non-blocking
                      one would add. Left out when that one adds none.'
                    type: number
                  worstLoss:
                    description: 'The largest share of time that it loses to the best topology for the true compute times,
                      if those are within the uncertainty: 0.004 is 0.4%. Given for the guaranteed circuits of a job that
                      Auto planned.'
                    type: number
                  ports:
                    description: 'The ports used: two for each circuit.'
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                  links:
                    description: The circuits, link by link.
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
                required:
                - ports
                - links
                type: object
              draining:
                description: Recalled or replaced circuits, still up. Traffic must leave them, and hosts go back to the guaranteed
                  rates.
                items:
                  description: Loans that have been recalled, or guaranteed circuits that have been replaced.
                  properties:
                    until:
                      description: When they will be removed.
                      format: date-time
                      type: string
                    links:
                      description: How many, link by link.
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
                  required:
                  - until
                  - links
                  type: object
                maxItems: 1024
                type: array
              rounded:
                description: Some of the figures above, for people.
                properties:
                  iteration:
                    description: granted.iterationSeconds, such as 11.69s.
                    maxLength: 32
                    type: string
                  ideal:
                    description: idealSeconds, likewise.
                    maxLength: 32
                    type: string
                  nct:
                    description: granted.nct, such as 1.18.
                    maxLength: 32
                    type: string
                type: object
              conditions:
                description: Admitted, Ready, Degraded and SpecAccepted. WiringLimited appears where the best topology could
                  not be built, MemoryTight where the model is estimated not to fit its GPUs, TrafficUnknown where the profile's
                  collectives and the groups do not match, and PodsReleased while a gated pod waits.
                items:
                  description: One aspect of a resource's state.
                  properties:
                    type:
                      description: The aspect.
                      maxLength: 63
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - 'True'
                      - 'False'
                      - Unknown
                      type: string
                    reason:
                      description: Why, as one CamelCase word.
                      maxLength: 63
                      type: string
                    message:
                      default: ''
                      description: Why, for people.
                      maxLength: 2048
                      type: string
                    observedGeneration:
                      description: The generation of the spec that this describes.
                      minimum: 0
                      type: integer
                    lastTransitionTime:
                      description: When the status last changed.
                      format: date-time
                      type: string
                  required:
                  - type
                  - status
                  - reason
                  - lastTransitionTime
                  type: object
                maxItems: 16
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - fieldPath: .metadata.name
          message: must have at most 63 characters, so that it fits in a label
          rule: size(self.metadata.name) <= 63
