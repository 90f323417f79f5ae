"""The methods that `DecentralizedOptimizer` can run. Pass one as `method=` to set its options."""

from torchdec.methods.adom_plus import AdomPlus
from torchdec.methods.base import Method
from torchdec.methods.corrected import Corrected
from torchdec.methods.damped import Damped
from torchdec.methods.gossip import Gossip
from torchdec.methods.optimal import Optimal
from torchdec.methods.push import Push
from torchdec.methods.zo_sadom import ZoSadom
from torchdec.support import checks

__all__ = ["AdomPlus", "Corrected", "Damped", "Gossip", "Optimal", "Push", "ZoSadom"]

BY_NAME: dict[str, type[Method]] = {
    method.name: method for method in (Damped, Optimal, Gossip, Push, AdomPlus, ZoSadom, Corrected)
}


def resolve(method: str | Method) -> Method:
    return method if isinstance(method, Method) else BY_NAME[checks.one_of("method", method, BY_NAME)]()
