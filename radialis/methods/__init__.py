"""The registry of methods, and the calls that run one and AC-check its answer."""
