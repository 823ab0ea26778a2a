"""Megatron's arguments, whether a script, a YAML mapping or a training log gives them."""
