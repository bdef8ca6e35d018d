"""Service restoration: isolate the faults, then serve the most load with the fewest operations."""

from radialis.studies.restoration.run import Restoration, restore

__all__ = ["Restoration", "restore"]
