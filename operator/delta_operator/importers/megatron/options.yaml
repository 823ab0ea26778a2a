# The options of Megatron-LM (2019 to August 2026), Megatron-DeepSpeed and its BigScience fork, the zero-bubble fork
# and Pai-Megatron-Patch, by what they mean for a job. docs/megatron.md describes each group.
#
# Names have no leading hyphens, and * stands for any text. NAME=A,B does not apply where the value is A or B.
# A group with `beside` applies only where that field of the job is above 1.

refused:
- why: the architecture is no decoder-only transformer with equal layers
  options: >-
    attention-output-gate decoder-num-layers dsa-indexer-topk enable-mhc-connections encoder-num-layers
    encoder-pipeline-model-parallel-size=0 encoder-tensor-model-parallel-size=0 experimental-attention-variant
    heterogeneous-block-specs heterogeneous-layers-* hybrid-attention-ratio=0 hybrid-layer-pattern hybrid-mlp-ratio=0
    hybrid-override-pattern is-hybrid-model language-model-type linear-attention-* mamba-* moe-latent-size
    num-unique-layers pipeline-model-parallel-split-rank retro-add-retriever vision-model-type vision-pretraining
    vision-tower img-h=224 img-w=224 patch-dim=16
- why: a TrainingJob has no field for this way to split the work
  options: >-
    expert-gtp-weight-remat-size=1 expert-tensor-parallel-num-weight-shards gtp-weight-remat-size=1
    hybrid-context-parallel interleave-group-size=0 moe-extended-tp num-seq-splits=1 tensor-parallel-num-weight-shards
- why: its steps are not one model's forward and backward passes
  options: >-
    ds-inference eval-only export-kd-teacher-load freeze-LM freeze-all-layers freeze-base-for-mtp freeze-llm inference
    kd mos perform-rl-step skip-train
- why: Megatron then takes its settings from that file
  options: yaml-cfg

leftOut:
- why: Multi-token prediction is not counted.
  options: mtp-num-layers=0 mtp-standalone use-multi-token-prediction
- why: Attention is timed as full attention.
  options: ds-sequence-parallel-fpdt sliding-window window-size
- why: The job is described at its full batch size and sequence length.
  options: >-
    data-efficiency-curriculum-learning rampup-batch-size random-ltd step-batch-size-schedule variable-seq-lengths
- why: Offloading is in neither the times nor the memory.
  options: >-
    checkpoint-in-cpu cpu-offload cpu-offloading cpu-offloading-num-layers=0 cpu-optimizer
    ds-sequence-parallel-fpdt-offloading fine-grained-activation-offloading optimizer-cpu-offload
- why: Recomputing a part of a layer is in neither the times nor the memory.
  options: >-
    moe-layer-recompute num-microbatches-with-partial-activation-checkpoints recompute-activations recompute-dropout
    recompute-granularity=full recompute-lgd
- why: The optimizer's step and state are counted as Adam's.
  options: optimizer=adam,adamw use-bnb-optimizer
- why: Weights and activations are counted as 16 bits on the network.
  options: fp32-residual-connection fp4-param-gather fp8-param-gather
- why: Gradients are counted as going round a ring.
  options: ddp-reduce-scatter-with-fp32-accumulation use-sharp
- why: Passes and transfers keep the schedule's usual order and overlap.
  beside: parallelism.pipeline
  options: >-
    defer-embedding-wgrad-compute delay-wgrad-compute overlap-p2p-communication-warmup-flush
    overlap-param-gather-with-optimizer-step zero-bubble-max-pending-backward=auto
- why: Interleaved stages are timed with their transfers beside the compute.
  beside: parallelism.virtualPipeline
  options: no-overlap-p2p-communication
- why: The layers are dealt to the stages evenly.
  beside: parallelism.pipeline
  options: allow-padding-num-layers pp-partition-method=type:transformer,type:transformer|embedding
- why: Context parallelism is counted as ring attention.
  beside: parallelism.context
  options: cp-comm-type=p2p,all_gather,allgather hierarchical-context-parallel-sizes
- why: Each token is counted as sent to each of its experts, evenly, by all-to-alls that the pass waits for.
  beside: parallelism.expert
  options: >-
    moe-enable-deepep moe-expert-capacity-factor moe-expert-rank-capacity-factor moe-router-group-topk
    moe-router-topk-limited-devices moe-shared-expert-overlap moe-token-dispatcher-type=alltoall,alltoall_seq
    moe-train-capacity-factor=1 overlap-dispatch-backward-with-experts-wgrad overlap-moe-expert-parallel-comm
- why: Sharded weights are counted as gathered for each pass, and their copies as joined by an all-reduce.
  beside: parallelism.shard
  options: enable-full-sharding-in-hsdp outer-dp-sharding-strategy=no_shard torch-fsdp2-no-reshard-after-forward
- why: The shape is taken from the other options, and not from a checkpoint or from code.
  options: model-spec spec=local use-checkpoint-args

# A log gives these a value whether or not they are in use.
filledInLogs: >-
  encoder-num-layers expert-tensor-parallel-num-weight-shards language-model-type mamba-*
  tensor-parallel-num-weight-shards use-checkpoint-args vision-model-type

launchers: >-
  bind-cores-to-rank exclude force-multi hostfile include launcher launcher-args log-dir master-addr master-port
  max-restarts module monitor-interval no-local-rank no-python no-ssh no-ssh-check node-rank rdzv-* redirects role
  ssh-port standalone start-method tee use-env

# The importer's code reads these.
used: >-
  account-for-embedding-in-pipeline-split account-for-loss-in-pipeline-split accumulate-allreduce-grads-in-fp32
  activations-checkpoint-method activations-checkpoint-num-layers attention-head-type batch-size bf16
  checkpoint-activations context-parallel-size data-parallel-sharding-strategy decoder-first-pipeline-num-layers
  decoder-last-pipeline-num-layers deepspeed deepspeed-config ds-sequence-parallel-size enable-1f1b-v
  enable-expert-tensor-parallelism enable-zbh1-pipeline enable-zero-bubble encoder-seq-length expert-interval
  expert-model-parallel-size expert-parallel expert-tensor-parallel-size extra-vocab-size ffn-hidden-size fp16
  fp32-allreduce fp4 fp4-format fp8 fp8-e4m3 fp8-format fp8-hybrid gas gated-linear-unit global-batch-size
  glu-activation grad-reduce-in-bf16 group-query-attention hidden-size intermediate-size kv-channels kv-lora-rank
  main-grads-dtype megatron-fsdp-grad-comm-dtype micro-batch-size microbatch-group-size-per-virtual-pipeline-stage
  microbatch-group-size-per-vp-stage mlp-type model-parallel-size moe moe-expert-parallel-size moe-ffn-hidden-size
  moe-layer-freq moe-router-topk moe-shared-expert-intermediate-size moe-topk multi-latent-attention n-head-kv nnodes
  no-pipeline-parallel no-tie-embed-logits nproc-per-node num-attention-heads num-attention-heads-kv
  num-distributed-optimizer-instances num-experts num-experts-switch num-gpus num-key-value-heads num-layers
  num-layers-in-first-pipeline-stage num-layers-in-last-pipeline-stage num-layers-per-virtual-pipeline-stage
  num-moe-experts num-nodes num-query-groups num-shared-experts num-virtual-stages-per-pipeline-rank overlap-grad-reduce
  overlap-param-gather pad-vocab-size-to padded-vocab-size patch-tokenizer-type pipe-parallel-size
  pipeline-model-parallel-layout pipeline-model-parallel-size pp-partition-method q-lora-rank qk-head-dim
  qk-nope-head-dim qk-pos-emb-head-dim qk-rope-head-dim quick-geglu recompute-activations recompute-granularity
  recompute-method recompute-num-layers schedules-method seq-length sequence-parallel shared-moe-ffn-hidden-size
  standalone-embedding-stage swiglu tensor-model-parallel-size tokenizer-model tokenizer-name-or-path tokenizer-type
  topk untie-embeddings-and-output-weights use-custom-fsdp use-distributed-optimizer use-megatron-fsdp
  use-mp-args-from-checkpoint-args use-torch-fsdp2 use-tp-pp-dp-mapping v-head-dim virtual-pipeline-model-parallel-size
  vocab-size world-size zero-bubble-v-schedule zero-bubble-v-schedule-mem-setup zero-stage

# Data, learning rates, logging, checkpoints, kernels, and details of a feature that another option turns on.
harmless: >-
  DDP-impl abort-on-unmet-fused-kernel-constraints activation-func activation-func-clamp-value
  activation-func-fp8-input-store activation-offload-fraction adam-* adaptive-seq-len add-qkv-bias adlr-*
  align-param-gather allow-ambiguous-pad-tokens allow-missing-vision-projection-checkpoint aml-data-download-path
  app-tag-* apply-layernorm-1p apply-query-key-layer-scaling apply-residual-connection-post-layernorm apply-rope-fusion
  apply-wd-to-qk-layernorm async-ckpt-* async-save async-strategy attention-backend attention-dropout
  attention-softmax-in-fp32 auto-detect-ckpt-format auto-offload-threshold auto-offload-time autocast-dtype
  batch-invariant-backend batch-invariant-mode bert-embedder-type bert-load bert-no-binary-head bias-activation-fusion
  bias-dropout-fusion bias-gelu-fusion biencoder-* block-data-path cache-mla-latents calc-ft-timeouts
  calculate-per-token-loss chat-template check-for-large-grads check-for-spiky-loss
  check-weight-hash-across-dp-replicas-interval checkpoint-num-layers ckpt-* classes-fraction clip-grad codecarbon-dir
  config-logger-dir contigious-checkpointing convert-checkpoint-from-megatron-to-transformers cpu-offload-chunk-size
  cpu-offload-fraction cpu-offload-policy cpu-offloading-double-buffering cpu-offloading-retain-pinned-cpu-buffers
  cpu-offloading-weights cpu-torch-adam create-all-gather-group create-moe-param-group cross-entropy-fusion-impl
  cross-entropy-loss-fusion cuda-graph-* cvcuda-image-processing data-args-path data-cache-path data-dir data-impl
  data-parallel-random-init data-path data-per-class-fraction dataloader-* dataset dataset-config
  ddp-average-in-collective ddp-bucket-size ddp-num-buckets ddp-pad-buckets-for-high-nccl-busbw
  ddp-param-name-patterns-for-fp32-local-accumulation deallocate-pipeline-outputs decode-only-cuda-graphs
  decoder-seq-length decoupled-lr decoupled-min-lr decrease-batch-size-if-needed deepscale
  deepspeed-activation-checkpointing deepspeed-mpi delay-offload-until-cuda-graph delay-param-gather
  delta-offload-bytes-across-pp-ranks deterministic-mode dino-* disable-align-grad-reduce
  disable-attention-softmax-in-fp32 disable-batch-p2p-comm disable-batch-p2p-sync disable-bf16-reduced-precision-matmul
  disable-bias-attn-fc disable-bias-linear disable-bias-linear-fc disable-check-for-nan-in-loss disable-chunked-prefill
  disable-ckpt-load-validate-sharding-integrity disable-clone-scatter-output-in-embedding
  disable-cpu-offloading-activations disable-cuda-graph-use-single-mempool disable-dsa-indexer-rotate-activation
  disable-dsa-indexer-scoring-relu disable-filter-warnings disable-flight-recorder-* disable-fp8-wgrad
  disable-gloo-process-groups disable-jit-fuser disable-load-optim disable-load-rng
  disable-log-loss-scale-to-tensorboard disable-mamba-mem-eff-path disable-manual-gc-eval disable-mem-efficient-ln
  disable-moe-token-dropping disable-moe-top2-2nd-expert-sampling disable-msc disable-pad-vocab-size
  disable-parallel-output disable-parameter-transpose-cache disable-save-optim disable-save-rng
  disable-save-tokenizer-assets disable-straggler-on-startup disable-strict-fsdp-dtensor-load
  disable-symmetric-registration disable-tokenizer-sentencepiece-ignore-extra-whitespaces disable-tp-comm-*
  disable-use-tokenizer-model-from-checkpoint-args disable-vision-class-token dist-ckpt-*
  distrib-optim-fully-reshardable-mem-efficient distribute-checkpointed-activations distribute-saved-activations
  distributed-backend distributed-timeout-minutes distributed-timeout-seconds-after-init ds-fused-adam
  ds-sequence-parallel-fpdt-chunk-size dsa-* dump-param-to-param-group-map embed-layernorm embedding-init-method
  embedding-init-method-std embedding-path embedding-weights-in-fp32 empty-unused-memory-level enable-autocast
  enable-chunked-prefill enable-cuda-graph enable-exactly-numeric-match enable-experimental enable-ft-package
  enable-gpt-oss enable-msc enable-one-logger enable-optimizer-post-validation enable-shared-expert enable-zb-runtime
  enable-zbh1-exact-semantics end-weight-decay eod-mask-loss ep-overlap-early-attn-memory-release epochs
  error-injection-rate error-injection-type eval-dev eval-fp32 eval-global-batch-size eval-interval eval-iters
  eval-micro-batch-size evidence-data-path exit-* exp-avg-dtype exp-avg-sq-dtype
  experimental-attention-variant-loss-scale-func expert-tensor-parallelism export-* external-cuda-graph faiss-use-gpu
  fake-process-group fault-injector-* fim-* finalize-model-grads-func fine-grained-offloading-max-inflight-offloads
  finetune finetune-data-files finetune-data-split finetune-hf-dataset first-last-layers-bf16 flash-attention-version
  flash-decode flight-recorder-* force-ds-sequence-parallel fp16-lm-cross-entropy fp4-quantizer-factory fp4-recipe
  fp8-amax-compute-algo fp8-amax-history-len fp8-dot-product-attention fp8-interval fp8-margin fp8-multi-head-attention
  fp8-output-proj fp8-param fp8-quantizer-factory fp8-recipe freeze-ViT freeze-clip-vision-tower
  fsdp-db-use-persist-buf-on-alloc-fail fsdp-double-buffer fsdp-manual-registration ft-num-warmup-iters full-validation
  fused-residual-rmsnorm fused-single-qkv-rope gdp-cutedsl-kernel gdp-num-chunk-states-to-recompute gdp-num-householder
  generation-length glu-linear-offset gpu-sniff-test-interval grad-scale-func grad-sync-func
  gradient-accumulation-fusion grpo-* gtp-expert-remat-nccl-ub gtp-remat-nccl-ub gtp-remat-opt-in-modules
  gtp-remat-reduce-scatter-with-fp32-accumulation head-lr-mult hetereogenous-dist-checkpoint hidden-dropout
  hidden-size-teacher high-priority-a2a-comm-stream high-priority-stream-groups hysteresis ict-head-size ict-load
  ict-one-sent image-aspect-ratio image-folder image-size image-tag-type img-dim indexer-batch-size
  indexer-log-interval inference-* init-method init-method-std init-method-xavier-uniform init-model-with-meta-device
  initial-loss-scale initialize-socket-comms inprocess-* input-len iter-per-epoch iterations-to-skip kd-alpha-ce
  kd-beta-ce kd-temp keep-fp8-transpose-cache keep-fp8-transpose-cache-when-using-custom-fsdp keep-last kill-switch-file
  kill-switch-path kitchen-attention-backend kitchen-config-file kitchen-recipe-number langrl-* layernorm-epsilon
  layernorm-tp-auto-sync lazy-mpu-init legacy-tokenizer linear-conv-kernel-dim linear-key-head-dim linear-num-key-heads
  linear-num-value-heads linear-value-head-dim lion-beta1 lion-beta2 load load-main-params-from-ckpt
  load-model-opt-format load-tag load-teacher local-rank log-* logging-level logits-* loss-on-targets-only loss-scale
  loss-scale-window lr lr-* main-params-dtype make-vocab-size-divisible-by manual-gc manual-gc-interval mask-factor
  mask-prob mask-type masked-softmax-fusion max-num-tiles max-padding-length max-position-embeddings
  max-seqlen-per-cp-rank max-seqlen-per-dp-cp-rank max-tokens-to-oom mean-noise-span-length measure-activation-memory
  megatron-fsdp-enable-fine-grained-param-gather megatron-fsdp-main-grads-dtype megatron-fsdp-main-params-dtype
  megatron-fsdp-max-pool-double-buffer megatron-fsdp-version memory-centric-tiled-linear memory-efficient-layer-norm
  memory-keys memory-snapshot-path merge-file mhc-init-gating-factor mhc-num-residual-streams mhc-recompute-layer-num
  mhc-sinkhorn-iterations mid-level-dataset-surplus min-loss-scale min-lr min-offloaded-tensor-size min-scale
  mla-down-proj-fusion mlp-chunks-for-prefill mlp-chunks-for-training mm-projector-type mm-use-im-patch-token
  mm-use-im-start-end mm-vision-select-layer mmap-warmup mock-data modelopt-enabled modules-to-filter
  moe-apply-probs-on-input moe-aux-loss-coeff moe-combine-bwd-dtype moe-deepep-num-sms moe-dispatch-fwd-dtype
  moe-enable-routing-replay moe-eval-capacity-factor moe-flex-dispatcher-backend moe-flex-dispatcher-num-sms
  moe-grad-scale-func moe-grouped-gemm moe-hybridep-* moe-input-feature-slicing moe-input-jitter-eps moe-loss-coeff
  moe-min-capacity moe-mlp-glu-interleave-size moe-ncclep-zero-copy moe-pad-expert-input-to-capacity
  moe-pad-experts-for-cuda-graph-inference moe-paged-stash* moe-per-layer-logging moe-permute-fusion
  moe-permute-fusion-into-hybridep moe-router-bias-update-rate moe-router-dtype moe-router-enable-expert-bias
  moe-router-force-biased moe-router-force-load-balancing moe-router-fusion moe-router-load-balancing-type
  moe-router-num-groups moe-router-padding-for-fp8 moe-router-padding-for-quantization moe-router-pre-softmax
  moe-router-quantile-balancing-ema moe-router-score-function moe-router-topk-scaling-factor moe-router-type
  moe-routing-trace-* moe-shared-expert-gate moe-shared-expert-glu-interleave-size moe-single-grouped-bias
  moe-single-grouped-weight moe-token-drop-policy moe-token-dropping moe-upcycling-granularity moe-use-grouped-tensor
  moe-use-legacy-grouped-gemm moe-use-upcycling moe-z-loss-coeff most-recent-k mrope-section mscale mscale-all-dim
  mtp-detach-heads mtp-grad-scale-func mtp-hsm mtp-hybrid-override-pattern mtp-loss-scaling-factor
  mtp-use-repeated-layer multiple-validation-sets muon-* mup-* nccl-all-reduce-for-prefill nccl-communicator-config-path
  nccl-ub no-align-grad-reduce no-align-param-gather no-async-tensor-model-parallel-allreduce
  no-attention-softmax-in-fp32 no-barrier-with-level-1-timing no-batch-p2p-comm no-batch-p2p-sync no-bias-dropout-fusion
  no-bias-gelu-fusion no-bias-swiglu-fusion no-check-for-nan-in-loss no-check-for-nan-in-loss-and-grad
  no-ckpt-fully-parallel-save no-ckpt-load-validate-sharding-integrity no-clone-scatter-output-in-embedding
  no-contiguous-buffers-in-local-ddp no-cpu-offloading-activations no-create-attention-mask-in-dataloader
  no-cuda-graph-use-single-mempool no-data-sharding no-delay-grad-reduce no-dsa-indexer-rotate-activation
  no-dsa-indexer-scoring-relu no-filter-warnings no-flight-recorder-* no-fp8-wgrad no-gradient-accumulation-fusion
  no-gradient-reduce-div-fusion no-initialization no-load-lr-state no-load-optim no-load-rng no-log-* no-manual-gc-eval
  no-masked-softmax-fusion no-mmap-bin-files no-one-logger no-pad-vocab-size no-paired-barrier no-persist-layer-norm
  no-pin-cpu-grads no-pin-cpu-params no-position-embedding no-pre-communication-optimization no-query-key-layer-scaling
  no-rope-freq no-rope-fusion no-save-optim no-save-rng no-save-tokenizer-assets no-scaled-masked-softmax-fusion
  no-scatter-gather-tensors-in-pipeline no-strict-fsdp-dtensor-load no-sync-func
  no-tokenizer-sentencepiece-ignore-extra-whitespaces no-tp-comm-* no-use-layer-wise-param-layout
  no-use-tokenizer-model-from-checkpoint-args no-weight-decay-cond-type no-yarn-correction-range-round-to-int
  noise-density non-persistent-* norm-epsilon norm-target-loss normalization null-tokenizer-eod-id null-tokenizer-pad-id
  num-attention-heads-teacher num-channels num-classes num-dataset-builder-threads num-experts-teacher num-fewshot
  num-frames num-layers-at-end-in-bf16 num-layers-at-start-in-bf16 num-layers-teacher num-mtp-predictor
  num-speculative-tokens num-workers nvtx-ranges object-storage-cache-path offload-chunk-num offload-continuous-buffers
  offload-modules offload-overlap-sr offload-time one-logger-* online-evaluation-config onnx-safe openai-gelu
  optimizer-cuda-graph optimizer-offload-auto-threshold optimizer-offload-chunk-size optimizer-offload-fraction
  optimizer-offload-policy otel-* out-seq-length output-bert-embeddings output-layer-init-method output-logit-dtype
  overlap-cpu-optimizer-d2h-h2d overlap-p2p-comm overlap-p2p-communication override-ckpt-iteration override-lr-scheduler
  override-opt-param-scheduler param-sharing-style param-sync-func params-dtype partition-activations
  patch-size per-dataset-sequences-path per-split-data-args-path persist-layer-norm persistent-save-interval
  phase-transition-iterations pipeline-dtype pipeline-model-parallel-comm-backend position-embedding-type
  position-encoding-2d pretrained-checkpoint profile profile-* prompt-path pytorch-profiler-* qad-train-target qk-clip
  qk-clip-alpha qk-clip-threshold qk-l2-norm qk-layernorm quant-recipe query-in-block-prob recompute-modules
  record-memory-history record-shapes refit-method relative-attention-max-distance relative-attention-num-buckets
  remote-device renormalize-blend-weights repeated-dataloader repetition-penalty replication replication-factor
  replication-jump report-topk-accuracies rerun-mode reset-attention-mask reset-iteration reset-position-ids
  reset-progress result-rejected-tracker-filename retriever-* retro-* return-data-index
  reuse-grad-buf-for-mxfp8-param-ag reweight-loss-based-on-position-frequency rl-* rope-scaling-factor rope-type
  rotary-base rotary-interleaved rotary-percent rotary-position-embeddings-theta rotary-scale-factor
  rotary-scaling-factor rotary-seq-len-interpolation-factor router-type run-workload-inspector-server runtime-time-unit
  s3-cache-path sample-rate save save-* scaled-masked-softmax-fusion scaled-upper-triang-masked-softmax-fusion
  scattered-embeddings seed set-level-for-all-loggers sft sft-tokenizer-prompt-format sgd-momentum sharp-enabled-group
  short-seq-prob skip-train-iteration-range softmax-scale softmax-type source-seq-len special-tokens split
  split-transformers squared-relu start-eval-at-iter start-weight-decay straggler-* suggested-communication-unit-size
  swin-backbone-type symmetric-ar-type sync-tp-duplicated-parameters synchronize-each-layer target-seq-len task-list
  te-precision-config-file te-rng-tracker teacher-model-config temperature tensorboard-* test-data-path test-mode
  test-weighted-split-paths test-weighted-split-paths-path text-generate-* throughput-window-size tiktoken-* tile-factor
  time timers timing-log-level timing-log-option titles-data-path tokenizer-* top-k top-p tp-comm-* tp-only-amax-red
  train-data train-data-exact-num-epochs train-data-path train-desc-path train-doc-idx-path train-idx-path train-iters
  train-mode train-sample-idx-path train-samples train-shuffle-idx-path train-sync-interval train-tokens
  train-weighted-split-paths train-weighted-split-paths-path transformer-impl transformer-timers transformer-type
  trust-remote-code tune-mm-mlp-adapter universal-checkpoint use-alibi-mask use-bloom-alibi-mask
  use-checkpoint-lr-scheduler use-checkpoint-opt-param-scheduler use-contiguous-buffers-in-ddp use-cpu-initialization
  use-dataset-only use-dist-ckpt use-flash-attn* use-fused-weighted-squared-relu use-gigatoken use-gpu-initialization
  use-grouped-gemm-for-dense-mlp use-grouped-gemm-for-shared-expert use-inference-optimized-layers use-kitchen
  use-kitchen-attention use-legacy-models use-legacy-static-engine use-llama2-rotary-position-embeddings
  use-mcore-models use-mistral-rotary-position-embeddings use-mup use-nccl-ub use-normhead use-one-sent-docs
  use-persistent-ckpt-worker use-pin-memory use-precision-aware-optimizer use-pytorch-profiler use-ring-exchange-p2p
  use-rms-norm use-rope-scaling use-rotary-position-embeddings use-same-sampling-seed-across-dp-ranks use-te
  use-te-activation-func use-te-rng-tracker use-thumbnail use-tiling use-torch-optimizer-for-cpu-offload
  use-transformer-engine-op-fuser use-tutel valid-data valid-data-path valid-num-workers valid-weighted-split-paths
  valid-weighted-split-paths-path validation-set-names verbosity verify-integrity version vision-backbone-type
  vision-pretraining-type vocab-extra-ids vocab-file wandb-* warmup wd-incr-steps weight-decay weight-decay-incr-style
  wgrad-deferral-limit window-attn-skip-freq wsd-decay-steps yarn-* z-loss-weight zero-allgather-bucket-size
  zero-bubble-adaptive-memory-limit-percentile zero-bubble-pipeline-timers-end-iter
  zero-bubble-pipeline-timers-start-iter zero-contigious-gradients zero-reduce-bucket-size zero-reduce-scatter
