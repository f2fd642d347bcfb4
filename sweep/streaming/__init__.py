"""Sweeps of any size: samples, chunks, tallies, the cluster and the store."""
