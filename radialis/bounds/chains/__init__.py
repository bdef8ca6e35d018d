"""The ranges and the cuts of the chain model, which `formulations.chains` describes."""
