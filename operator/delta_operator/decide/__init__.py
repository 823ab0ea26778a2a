"""The decision: a fabric's objects now, and the writes that take them to what they should be. It does no I/O."""
