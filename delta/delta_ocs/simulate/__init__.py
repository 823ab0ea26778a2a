"""Running an iteration on a topology."""
