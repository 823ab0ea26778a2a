"""Which of Megatron's options take no value, so that a word after one is known to be something else."""

import re

_BY_PREFIX = re.compile(r"--(use|no|disable|enable|overlap|untie)-.*")
_WITH_A_VALUE = ("--no-rope-freq", "--no-weight-decay-cond-type", "--use-dataset-only")
_OTHERS = """
    abort-on-unmet-fused-kernel-constraints account-for-embedding-in-pipeline-split account-for-loss-in-pipeline-split
    accumulate-allreduce-grads-in-fp32 activation-func-fp8-input-store adaptive-seq-len add-qkv-bias add-skipping
    adlr-autoresume align-param-gather allow-ambiguous-pad-tokens allow-missing-vision-projection-checkpoint
    apply-layernorm-1p apply-query-key-layer-scaling apply-residual-connection-post-layernorm apply-rope-fusion
    apply-wd-to-qk-layernorm async-ckpt-use-cpu-shm async-save attention-output-gate attention-softmax-in-fp32
    auto-detect-ckpt-format batch-invariant-mode bf16 bias-activation-fusion bias-dropout-fusion binary-mask
    cache-mla-latents calc-ft-timeouts calculate-per-token-loss check-for-large-grads check-for-spiky-loss
    checkpoint-activations checkpoint-in-cpu ckpt-assume-constant-structure ckpt-convert-update-legacy-dist-opt-format
    ckpt-drop-redundant-extra-state ckpt-fully-parallel-load ckpt-fully-parallel-load-per-rank-objects
    ckpt-fully-parallel-save ckpt-pg-tensors-cache-create contigious-checkpointing
    convert-checkpoint-from-megatron-to-transformers cpu-offload cpu-offloading cpu-offloading-double-buffering
    cpu-offloading-retain-pinned-cpu-buffers cpu-offloading-weights cpu-optimizer cpu-torch-adam create-all-gather-group
    create-moe-param-group cross-entropy-loss-fusion cuda-graph-retain-backward-graph cvcuda-image-processing
    data-efficiency-curriculum-learning data-parallel-random-init dataloader-defer-npy-index-mmap
    dataloader-fast-cache-load dataloader-inter-document-masking ddp-average-in-collective
    ddp-pad-buckets-for-high-nccl-busbw ddp-reduce-scatter-with-fp32-accumulation deallocate-pipeline-outputs
    decode-only-cuda-graphs decrease-batch-size-if-needed deepscale deepspeed deepspeed-activation-checkpointing
    deepspeed-mpi defer-embedding-wgrad-compute delay-offload-until-cuda-graph delay-param-gather delay-wgrad-compute
    deterministic-mode dist-ckpt-optim-fully-reshardable dist-ckpt-save-pre-mcore-014 distill-only distillation
    distrib-optim-fully-reshardable-mem-efficient distribute-checkpointed-activations distribute-saved-activations
    ds-fused-adam ds-inference ds-sequence-parallel-fpdt ds-sequence-parallel-fpdt-offloading embed-layernorm
    embedding-weights-in-fp32 eod-mask-loss ep-overlap-early-attn-memory-release eval-dev eval-fp32
    exit-on-missing-checkpoint exit-signal-handler exit-signal-handler-for-dataloader exit-signal-handler-for-training
    external-cuda-graph fake-process-group fim-data fine-grained-activation-offloading finetune first-last-layers-bf16
    flash-decode flex-hetero-ffn flex-hetero-mamba flex-hetero-moe-expert flex-strict flextron
    force-ds-sequence-parallel fp16 fp16-lm-cross-entropy fp32-residual-connection fp4-param-gather
    fp8-dot-product-attention fp8-e4m3 fp8-hybrid fp8-multi-head-attention fp8-output-proj fp8-param fp8-param-gather
    freeze-LM freeze-ViT freeze-all-layers freeze-base-for-mtp freeze-clip-vision-tower freeze-llm freeze-model
    freeze-router fsdp-db-use-persist-buf-on-alloc-fail fsdp-double-buffer fsdp-manual-registration full-validation
    fused-residual-rmsnorm fused-single-qkv-rope gated-linear-unit gdp-cutedsl-kernel grad-reduce-in-bf16
    gradient-accumulation-fusion group-query-attention hetereogenous-dist-checkpoint heterogeneous-block-specs
    high-priority-a2a-comm-stream hybrid-context-parallel inference init-method-xavier-uniform
    init-model-with-meta-device is-flex-eval is-hybrid-model kd keep-fp8-transpose-cache keep-last
    load-main-params-from-ckpt log-batch-size-to-tensorboard log-device-memory-used log-energy
    log-l2-norm-grad-to-tensorboard log-max-attention-logit log-memory-to-tensorboard log-num-zeros-in-grad
    log-optimizer-states-to-tensorboard log-params-norm log-progress log-runtime-to-tensorboard log-straggler
    log-throughput log-throughput-to-tensorboard log-timers-to-tensorboard log-validation-ppl-to-tensorboard
    log-world-size-to-tensorboard loss-on-targets-only manual-gc masked-softmax-fusion measure-activation-memory
    megatron-fsdp-enable-fine-grained-param-gather megatron-fsdp-max-pool-double-buffer memory-centric-tiled-linear
    memory-efficient-layer-norm mla-down-proj-fusion mmap-warmup mock-data modelopt-enabled moe moe-apply-probs-on-input
    moe-enable-deepep moe-enable-routing-replay moe-extended-tp moe-grouped-gemm moe-hybridep-pad-uneven-dispatch-inputs
    moe-input-feature-slicing moe-layer-recompute moe-ncclep-zero-copy moe-pad-expert-input-to-capacity
    moe-pad-experts-for-cuda-graph-inference moe-paged-stash moe-per-layer-logging moe-permute-fusion
    moe-permute-fusion-into-hybridep moe-router-enable-expert-bias moe-router-force-load-balancing moe-router-fusion
    moe-router-pre-softmax moe-routing-trace-capture-hidden-states moe-routing-trace-capture-logits
    moe-routing-trace-dump-weights moe-shared-expert-gate moe-shared-expert-overlap moe-single-grouped-bias
    moe-single-grouped-weight moe-token-dropping moe-use-grouped-tensor moe-use-upcycling mos mtp-detach-heads mtp-hsm
    mtp-standalone mtp-use-repeated-layer multi-latent-attention multiple-validation-sets nccl-all-reduce-for-prefill
    normalize-router-logits nvtx-ranges offload-continuous-buffers one-logger-async openai-gelu optimizer-cpu-offload
    optimizer-cuda-graph output-bert-embeddings override-lr-scheduler override-opt-param-scheduler partition-activations
    perform-rl-step persist-layer-norm position-encoding-2d profile-backward pytorch-profiler-collect-callstack
    pytorch-profiler-collect-chakra pytorch-profiler-collect-shapes qk-clip qk-l2-norm qk-layernorm quick-geglu
    random-ltd recompute-activations recompute-lgd record-memory-history record-shapes repeated-dataloader replication
    reset-attention-mask reset-iteration reset-position-ids return-data-index reuse-grad-buf-for-mxfp8-param-ag
    reweight-loss-based-on-position-frequency rotary-interleaved run-workload-inspector-server scattered-embeddings
    sequence-parallel set-level-for-all-loggers sft skip-train slice soft-mask split-transformers squared-relu
    standalone-embedding-stage swiglu sync-tp-duplicated-parameters synchronize-each-layer te-rng-tracker test-mode time
    tokenizer-hf-no-include-special-tokens tokenizer-hf-no-use-fast tokenizer-sentencepiece-legacy
    torch-fsdp2-no-reshard-after-forward tp-comm-atomic-ag tp-comm-atomic-rs tp-comm-overlap tp-comm-overlap-disable-fc1
    tp-comm-overlap-disable-qkv tp-comm-overlap-rs-dgrad tp-only-amax-red transformer-timers trust-remote-code
    tune-mm-mlp-adapter universal-checkpoint variable-seq-lengths verify-integrity vision-pretraining
    yarn-correction-range-round-to-int zero-contigious-gradients zero-reduce-scatter
"""
_NAMES = frozenset(_OTHERS.split())


def is_switch(word: str) -> bool:
    """Whether a word is such an option, in Megatron-LM or in one of the forks that are read."""
    option = word.replace("_", "-")
    if not option.startswith("--") or "=" in option or option in _WITH_A_VALUE:
        return False
    return bool(_BY_PREFIX.fullmatch(option)) or option.removeprefix("--") in _NAMES
