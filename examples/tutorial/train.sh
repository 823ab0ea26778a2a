#!/bin/bash
# Trains a GPT of 7 billion parameters with Megatron-LM, on four nodes of eight GPUs. Each node runs this script.
NODES=4
GPUS_PER_NODE=8

torchrun --nnodes $NODES --nproc-per-node $GPUS_PER_NODE \
  --rdzv-backend static --master-addr gpt-0.gpt --node-rank "$JOB_COMPLETION_INDEX" \
  pretrain_gpt.py \
  --num-layers 32 --hidden-size 4096 --num-attention-heads 32 --seq-length 4096 --max-position-embeddings 4096 \
  --tensor-model-parallel-size 4 --pipeline-model-parallel-size 2 \
  --micro-batch-size 1 --global-batch-size 64 --bf16 --use-distributed-optimizer \
  --tokenizer-type NullTokenizer --vocab-size 32000 --mock-data --train-iters 1000 --lr 3e-4 --log-interval 1
