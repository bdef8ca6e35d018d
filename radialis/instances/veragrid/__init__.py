"""VeraGrid (formerly GridCal): its grids, and the files that it opens."""
