"""Seeded random searches."""
