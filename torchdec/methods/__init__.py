"""The methods, and what one of your own is made of. Pass one as `method=` to set its options."""

from torchdec.methods import steps
from torchdec.methods.base import Method
from torchdec.methods.baselines.acc_gt import AccGt
from torchdec.methods.baselines.admm import Admm
from torchdec.methods.baselines.adom import Adom
from torchdec.methods.baselines.adom_plus import AdomPlus
from torchdec.methods.baselines.apm_c import ApmC
from torchdec.methods.baselines.choco import Choco
from torchdec.methods.baselines.dcs import Dcs
from torchdec.methods.baselines.diging import Diging
from torchdec.methods.baselines.exact_diffusion import ExactDiffusion
from torchdec.methods.baselines.extra import Extra
from torchdec.methods.baselines.gossip import Gossip
from torchdec.methods.baselines.k_gt import KGt
from torchdec.methods.baselines.msda import Msda
from torchdec.methods.baselines.mspd import Mspd
from torchdec.methods.baselines.nids import Nids
from torchdec.methods.baselines.opapc import Opapc
from torchdec.methods.baselines.proxskip import ProxSkip
from torchdec.methods.baselines.push import Push
from torchdec.methods.baselines.push_pull import PushPull
from torchdec.methods.baselines.qg_momentum import QgMomentum
from torchdec.methods.baselines.sonata import Sonata
from torchdec.methods.baselines.zo_sadom import ZoSadom
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.one_vector import OneVector
from torchdec.methods.optimal import Optimal
from torchdec.methods.superseded.adaptive import Adaptive
from torchdec.methods.superseded.corrected import Corrected
from torchdec.methods.superseded.damped import Damped
from torchdec.methods.tracked import Tracked
from torchdec.mixing import LinkState, Message, Neighbours
from torchdec.support import checks

__all__ = [
    "AccGt",
    "Adaptive",
    "Admm",
    "Adom",
    "AdomPlus",
    "ApmC",
    "Block",
    "Choco",
    "Clock",
    "Corrected",
    "Damped",
    "Dcs",
    "Diging",
    "ExactDiffusion",
    "Extra",
    "Gossip",
    "KGt",
    "LinkState",
    "Message",
    "Method",
    "Msda",
    "Mspd",
    "Neighbours",
    "Nids",
    "OneVector",
    "Opapc",
    "Optimal",
    "ProxSkip",
    "Push",
    "PushPull",
    "QgMomentum",
    "Scale",
    "Sonata",
    "Tracked",
    "ZoSadom",
    "steps",
]

BY_NAME: dict[str, type[Method]] = {
    method.name: method
    for method in (
        *(Tracked, Damped, OneVector, Corrected, Optimal, Gossip, Push, AdomPlus, ZoSadom, Adaptive),
        *(Dcs, Mspd, Extra, Nids, Diging, Sonata, ApmC, AccGt, Opapc, ProxSkip, KGt, QgMomentum, Choco),
        *(Admm, ExactDiffusion, PushPull, Adom, Msda),
    )
}


def resolve(method: str | Method) -> Method:
    if isinstance(method, type):
        raise TypeError(f"Pass a method, not its class: {method.__name__}().")
    if isinstance(method, Method):
        return method
    return BY_NAME[checks.one_of("method", method, BY_NAME)]()


def names_with(capability: str) -> str:
    """Return the names of the built-in methods for which this attribute is true, as text for an error."""
    *others, last = [repr(name) for name, kind in BY_NAME.items() if getattr(kind, capability)]
    return f"{', '.join(others)} and {last}" if others else last
