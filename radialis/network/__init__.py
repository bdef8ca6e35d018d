"""The network's data and its graph. Imports no sibling package."""

from radialis.network.model import Id, Mask, Network, Switch

__all__ = ["Id", "Mask", "Network", "Switch"]
