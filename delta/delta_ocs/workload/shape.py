"""A transformer's dimensions, and the parameters and arithmetic that follow from them."""

from dataclasses import dataclass
from typing import NamedTuple


class Layer(NamedTuple):
    """What one transformer layer holds and does."""

    dense_parameters: int
    """Those outside the routed experts."""
    expert_parameters: int
    forward_flops: int
    """For one token."""
    inner_values: int
    """What a token leaves for the backward pass inside the attention and the feed-forward networks."""


@dataclass(frozen=True, kw_only=True)
class Shape:
    """A decoder-only transformer. A size left at 0 follows from the others. Biases are left out."""

    layers: int
    hidden_size: int
    attention_heads: int
    vocabulary_size: int
    key_value_heads: int = 0
    head_size: int = 0
    """Under latent attention, without the rotary part."""
    ffn_size: int = 0
    gated_ffn: bool = False
    tied_embeddings: bool = False
    learned_positions: int = 0
    """The rows of a position table. Rotary positions have none."""

    experts: int = 0
    """Routed experts in a layer. A dense model has none."""
    experts_per_token: int = 2
    expert_ffn_size: int = 0
    shared_experts: int = 0
    dense_layers: int = 0
    """How many of the first layers have no experts."""
    expert_layer_interval: int = 1
    """After those, the first of every so many layers has experts, and the others are dense."""

    key_value_rank: int = 0
    """Above 0, attention is latent."""
    query_rank: int = 0
    """At 0, queries are not compressed."""
    rotary_head_size: int = 0
    value_head_size: int = 0

    @property
    def embedding_parameters(self) -> int:
        """The output layer has as many."""
        return self.vocabulary_size * self.hidden_size

    @property
    def position_parameters(self) -> int:
        return self.learned_positions * self.hidden_size

    @property
    def parameters(self) -> int:
        layers = (self.layer(index, sequence_length=0) for index in range(self.layers))
        tables = self.embedding_parameters * (1 if self.tied_embeddings else 2) + self.position_parameters
        ends = tables + self.hidden_size
        return ends + sum(layer.dense_parameters + layer.expert_parameters for layer in layers)

    def layer(self, index: int, sequence_length: int) -> Layer:
        """One layer's parameters, and its work for each token."""
        hidden = self.hidden_size
        attention, head_sizes = self._attention()
        # Megatron's defaults, which give a gated FFN about the parameters of a plain one.
        ffn_size = self.ffn_size or (max(hidden // 24, 1) * 64 if self.gated_ffn else 4 * hidden)
        per_ffn_unit = (3 if self.gated_ffn else 2) * hidden
        if self.has_experts(index):
            expert = per_ffn_unit * (self.expert_ffn_size or ffn_size)
            always_used = attention + self.experts * hidden + self.shared_experts * expert
            # Each expert keeps its copy of a token. Megatron applies the router's weight inside, and keeps no result.
            ffn_values = (self.experts_per_token + self.shared_experts) * expert // hidden
            ffn_values += self.experts_per_token * hidden
        else:
            expert = 0
            always_used = attention + per_ffn_unit * ffn_size
            ffn_values = per_ffn_unit * ffn_size // hidden
        # A weight is a multiplication and an addition. The causal mask halves the work on scores and values.
        flops = 2 * (always_used + self.experts_per_token * expert) + sequence_length * head_sizes
        norms = 2 * hidden
        return Layer(always_used + norms, self.experts * expert, flops, head_sizes + self.key_value_size + ffn_values)

    def has_experts(self, index: int) -> bool:
        """Whether a layer is one with experts."""
        after_dense = index - self.dense_layers
        return self.experts > 0 and after_dense >= 0 and after_dense % self.expert_layer_interval == 0

    @property
    def key_value_size(self) -> int:
        """A token's keys and values in one layer. Latent attention has expanded them by the time that they are used."""
        _, head_sizes = self._attention()
        if self.key_value_rank:
            return head_sizes
        return head_sizes // self.attention_heads * (self.key_value_heads or self.attention_heads)

    def _attention(self) -> tuple[int, int]:
        """A layer's attention weights, and the sizes of its keys and values summed over the query heads."""
        hidden = self.hidden_size
        heads = self.attention_heads
        head = self.head_size or hidden // heads
        if not self.key_value_rank:
            return 2 * hidden * head * (heads + (self.key_value_heads or heads)), 2 * heads * head
        key = head + self.rotary_head_size
        value = self.value_head_size or head
        queries = self.query_rank * (hidden + heads * key) if self.query_rank else hidden * heads * key
        down = hidden * (self.key_value_rank + self.rotary_head_size)
        up = self.key_value_rank * heads * (head + value)
        return queries + down + up + heads * value * hidden, heads * (key + value)
