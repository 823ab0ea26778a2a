"""The evaluation of DELTA (Ye et al., 2026), on our implementation."""
