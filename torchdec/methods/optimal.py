from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import Method, worst_contraction
from torchdec.methods.block import Block, Clock
from torchdec.networks import Network
from torchdec.support import checks
from torchdec.transport import Neighbours


@dataclass(frozen=True, kw_only=True)
class Optimal(Method):
    """Algorithm 1 of Kovalev, Borodich, Gasnikov and Feoktistov, with the constants of their appendix.

    With α = 3/(k+3), γ = (k+2)/(k+3), r_x = 2r/3, r_yz = 3/r, τ = r_x/(2α), η_x = 1/(τT), η_y = 1/(4 r_yz α),
    η_z = 1/(10 r_yz χ² α), θ = 1/(2 r_yz) and σ = τ/(2τ + r_x), iteration k is

        y̲ = αy + (1−α)ȳ        z̲ = αz + (1−α)z̄        g = r_yz (y̲ + z̲)
        y⁺ = y − η_y (g + x + γ(x̃ − x⁻))              ȳ = y̲ + α(y⁺ − y)
        z⁺ = z − η_z W(g + m)      z̄ = z̲ − θ W g      m = (k+3)/(k+4) · (I − W)(g + m)
        T times, from u = x:   u ← (u − η_x (∇f(u) − y⁺ − τx)) / (1 + η_x (r_x + τ))
        x̃ = mean of those u        x⁺ = σu + (1−σ)x̃   x̄ = αx̃ + (1−α)x̄

    and the answer is a weighted mean of the x̄. It takes no `lr`, and `l1` counts as part of f.

    Args:
        accuracy, radius: where `weight_decay` is 0, the method runs with r = accuracy / radius² (Theorem 4);
            `radius` bounds the norm of a solution.
        merge: one iteration spans this many rounds and uses I − Π(I − W_k), so only their union must be connected.
        chi: replaces the network's χ. With a smaller value the proof lapses, as it does with any option below.
        tau_x, eta_y, eta_z: multiply the paper's constants.
        restart: after this many iterations, k returns to 0 and the method goes on from its answer.
    """

    name = "optimal"
    copies = 12
    takes_lr = False
    gains = None

    accuracy: float | None = None
    radius: float | None = None
    merge: int = 1
    chi: float | None = None
    tau_x: float = 1.0
    eta_y: float = 1.0
    eta_z: float = 1.0
    restart: int | None = None

    def __post_init__(self) -> None:
        for option in ("accuracy", "radius", "tau_x", "eta_y", "eta_z"):
            if getattr(self, option) is not None:
                checks.positive(option, getattr(self, option))
        checks.whole("merge", self.merge)
        if self.chi is not None:
            checks.at_least_one("chi", self.chi)
        if self.restart is not None:
            checks.whole("restart", self.restart)

    def prepare(self, network: Network, rounds: int) -> Optimal:
        if rounds < self.merge:
            raise ValueError(f"merge={self.merge} needs at least that many rounds, got rounds={rounds}.")
        if self.chi is not None:
            return self
        sigma = worst_contraction(self, network, rounds, self.merge, "merge more rounds with the option merge=")
        return replace(self, chi=1 / (1 - sigma**2))

    def check(self, r: float) -> None:
        if r == 0 and (self.accuracy is None or self.radius is None):
            raise ValueError(
                "With weight_decay=0, the method 'optimal' needs the accuracy to aim for and a bound on the solution's "
                "norm. Set its options accuracy= and radius=, or use a positive weight_decay."
            )

    def start(self, b: Block, clock: Clock) -> None:
        s = b.state
        s.x_bar, s.x_mean, s.answered = b.x.clone(), b.x.clone(), 0
        s.y, s.y_bar, s.z, s.z_bar, s.m = (torch.zeros_like(b.x) for _ in range(5))
        self._open(b, self._iteration(clock.k), x_hat=b.x)

    def local_step(self, b: Block, clock: Clock) -> steps.LocalStep:
        s, r_x, tau = b.state, 2 * self._r(b) / 3, self._tau(b, self._iteration(clock.k))
        eta_x = 1 / (tau * clock.T * self.merge)
        return steps.Rule(eta_x, r_x + tau, b.l1, pull=s.pull, proximal_l1=False, drift=(s.drift, s.x))

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        return b.state.g, b.state.m

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        assert self.chi is not None
        s, k, r_yz = b.state, self._iteration(clock.k), 3 / self._r(b)
        w_g, w_m = map(neighbours.gossip, message)
        s.z.sub_(w_m, alpha=self.eta_z * (k + 3) / (30 * r_yz * self.chi**2))
        s.z_bar.sub_(w_g, alpha=1 / (2 * r_yz))
        s.g.sub_(w_g)
        s.m.sub_(w_m)
        if (clock.k + 1) % self.merge == 0:
            self._close(b, k, clock)

    def answer(self, b: Block, clock: Clock) -> Tensor:
        # The last weight, λ_K = ((K+2)/3)², differs from the others; together they sum to K(K+5)/6.
        s, K = b.state, b.state.answered
        return s.x_mean.lerp(s.x_bar, (K + 2) ** 2 / 9 / (K * (K + 5) / 6)) if K else s.x_bar

    def _open(self, b: Block, k: int, x_hat: Tensor) -> None:
        """The part of iteration k that needs neither gradients nor neighbours."""
        s, alpha, r_yz = b.state, 3 / (k + 3), 3 / self._r(b)
        s.y_bar.lerp_(s.y, alpha)
        s.z_bar.lerp_(s.z, alpha)
        s.g = r_yz * (s.y_bar + s.z_bar)
        s.m.add_(s.g)
        y_step = -self.eta_y / (4 * r_yz * alpha) * (s.g + x_hat)
        s.y.add_(y_step)
        s.y_bar.add_(y_step, alpha=alpha)
        s.x, s.drift, s.pull = b.x.clone(), torch.zeros_like(b.x), s.y.add(b.x, alpha=self._tau(b, k))

    def _close(self, b: Block, k: int, clock: Clock) -> None:
        s, tau = b.state, self._tau(b, k)
        x_tilde = s.x + s.drift / (clock.T * self.merge)
        b.x.lerp_(x_tilde, 1 - tau / (2 * tau + 2 * self._r(b) / 3))
        if k:
            s.x_mean.lerp_(s.x_bar, 2 * (k + 4) / (k * (k + 9)))  # λ_k = (k+4)/9 over the sum of λ_1, ..., λ_k
        s.x_bar.lerp_(x_tilde, 3 / (k + 3))
        s.m.mul_((k + 3) / (k + 4))
        s.answered = k + 1
        if k + 1 == self.restart:
            b.x.copy_(self.answer(b, clock))
            s.y, s.z, s.m = s.y_bar.clone(), s.z_bar.clone(), torch.zeros_like(b.x)
            self._open(b, 0, x_hat=b.x)
        else:
            self._open(b, k + 1, x_hat=b.x + (k + 3) / (k + 4) * (x_tilde - s.x))

    def _iteration(self, round_: int) -> int:
        return round_ // self.merge % self.restart if self.restart else round_ // self.merge

    def _r(self, b: Block) -> float:
        return b.r or self.accuracy / self.radius**2  # type: ignore[operator]  # `check` has seen to both

    def _tau(self, b: Block, k: int) -> float:
        return self.tau_x * self._r(b) * (k + 3) / 9
