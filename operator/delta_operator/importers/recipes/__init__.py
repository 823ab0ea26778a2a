"""The recipes of NeMo and torchtitan."""
