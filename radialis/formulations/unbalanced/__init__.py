"""Three-phase LinDistFlow, an approximation for unbalanced feeders."""
