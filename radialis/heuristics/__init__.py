"""Deterministic searches: the baselines, and the branch exchange that other searches build on."""
