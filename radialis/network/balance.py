"""The one refusal of whatever needs a balanced network."""

from radialis.errors import InputError
from radialis.network.model import Network, circuit_of


def require_balanced(net: Network, what: str, advice: str = "") -> Network:
    """Refuse `what` for an unbalanced network, whose balanced equivalent would give other figures."""
    if circuit_of(net) is not None:
        raise InputError(f"{what} needs a balanced network, and {net.name} is unbalanced. {advice}".rstrip())
    return net
