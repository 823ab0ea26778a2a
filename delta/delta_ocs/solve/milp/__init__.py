"""The mixed-integer programs of DELTA (Ye et al., 2026): Topo and Joint."""
