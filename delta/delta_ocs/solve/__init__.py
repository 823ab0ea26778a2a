"""Choosing a topology for one job."""
