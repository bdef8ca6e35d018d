"""Minimum-loss reconfiguration of distribution networks."""
