"""Exact methods: a formulation, a solver and the AC power flow, in a loop that ends with a proof."""
