"""Auto: an exact search over boxes of topologies."""
