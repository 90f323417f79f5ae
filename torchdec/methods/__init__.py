"""The methods, and what one of your own is made of. Pass one as `method=` to set its options."""

from torchdec.methods import steps
from torchdec.methods.adom_plus import AdomPlus
from torchdec.methods.base import Method
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.corrected import Corrected
from torchdec.methods.damped import Damped
from torchdec.methods.gossip import Gossip
from torchdec.methods.optimal import Optimal
from torchdec.methods.push import Push
from torchdec.methods.zo_sadom import ZoSadom
from torchdec.support import checks
from torchdec.transport import Neighbours

__all__ = [
    "AdomPlus",
    "Block",
    "Clock",
    "Corrected",
    "Damped",
    "Gossip",
    "Method",
    "Neighbours",
    "Optimal",
    "Push",
    "Scale",
    "ZoSadom",
    "steps",
]

BY_NAME: dict[str, type[Method]] = {
    method.name: method for method in (Damped, Optimal, Gossip, Push, AdomPlus, ZoSadom, Corrected)
}


def resolve(method: str | Method) -> Method:
    if isinstance(method, type):
        raise TypeError(f"Pass a method, not its class: {method.__name__}().")
    return method if isinstance(method, Method) else BY_NAME[checks.one_of("method", method, BY_NAME)]()
