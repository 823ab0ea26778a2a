"""Fitting jobs onto shared blocks and switches."""
