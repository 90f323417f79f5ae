"""Running a method: local steps, counted into rounds, each ending in one exchange."""

import warnings
from collections.abc import Callable, Collection
from typing import Any

from torch import Tensor, nn

from torchdec._compat.states import upgrade_engine
from torchdec.engine.buffer import FlatBlock
from torchdec.engine.divergence import DivergenceCheck
from torchdec.engine.pipeline import Pipeline, move_on, start_of_iteration
from torchdec.engine.recovery import FaultRecovery
from torchdec.engine.setup import Setup, check_links
from torchdec.engine.solver import LocalSolver, require_finite
from torchdec.methods import Clock, Method
from torchdec.replicas.base import Replicas
from torchdec.sites.elastic import ElasticCommunicator


class Engine:
    """A run's state and its clock, without torch's interface."""

    penalty_share = 1.0  # of each block

    def __init__(self, setup: Setup, replicas: Replicas) -> None:
        self.setup = setup
        self.replicas = replicas
        self.method = setup.method
        self.options = setup.options
        self.local_steps = setup.options.local_steps
        self.transport = setup.transport
        self.comm = setup.transport.comm
        self.own_workers = setup.transport.own
        self.blocks: list[FlatBlock] = []
        self.steps = 0
        self.skipped = 0  # the steps in which the method needed no gradient
        self.round_callbacks: list[Callable[[], None]] = []  # They are called after each round.
        self.recovery: FaultRecovery | None = None
        if isinstance(self.comm, ElasticCommunicator):
            self.recovery = FaultRecovery(self.comm, self.method, setup.horizon)
        self._has_warned_of_restart = False
        self.pipeline = Pipeline(setup)
        self._divergence = DivergenceCheck()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"round_callbacks": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "pipeline" not in state:
            self.pipeline = Pipeline(self.setup)
            upgrade_engine(self)

    @property
    def round(self) -> int:
        return self.steps // self.local_steps

    @property
    def is_over(self) -> bool:
        return self.options.rounds is not None and self.round >= self.options.rounds

    def clock(self, block: FlatBlock, t: int | None = None) -> Clock:
        """Return where the run stands for this block, at local step t if that is given."""
        k, step = divmod(self.steps, self.local_steps)
        position = block.position or (k, 0, 1)
        start = self.comm.schedule_start
        rounds = self.setup.horizon - start if start else self.setup.horizon
        return tuple.__new__(Clock, (k - start, rounds, self.local_steps, step if t is None else t, *position))

    def replace_method(self, method: Method) -> None:
        """Go on with another method, which needs no `prepare`. The blocks must be loaded anew."""
        self.method = self.setup.method = method
        self.setup.identity["method"] = method.identity()
        if self.recovery is not None:
            self.recovery.method = method

    def new_block(self, parameters: dict[str, nn.Parameter], group: int) -> FlatBlock:
        block = FlatBlock(parameters, group, self.method.state_type())
        block.penalty_share = self.penalty_share
        block.compress = self.options.compress
        block.overlap = self.options.overlap
        return block

    def advance(self, solver: LocalSolver) -> None:
        """Let the solver take its next local steps, and communicate if they complete the round."""
        solver.prepare(self)
        self._begin_steps()
        done = solver.take_steps(self)
        ends_round = (self.steps + done.taken) % self.local_steps == 0
        if ends_round:
            if not done.known_finite:
                require_finite(self, [block.x for block in self.blocks], "parameter vector")
            clocks = [self.clock(block, self.local_steps) for block in self.blocks]
            self._exchange(clocks)
        self.steps += done.taken
        if not done.used_gradients:
            self.skipped += done.taken
        if ends_round:
            self._end_round(clocks)

    def run_round(self, solver: LocalSolver) -> None:
        """Advance to the end of the round."""
        self.advance(solver)
        while self.steps % self.local_steps:
            self.advance(solver)

    def answer(self, block: FlatBlock) -> Tensor:
        return self.method.answer(block, self.clock(block)) if block.started else block.x

    def estimates(self) -> dict[str, Tensor]:
        """Return each own worker's answer by parameter name, as views that the next step may change."""
        values = {name: p.detach() for name, p in self.replicas.module.named_parameters()}
        return values | self.separate_answers()

    def separate_answers(self) -> dict[str, Tensor]:
        """Return, by parameter name, the workers' answers that are not the parameters' own values."""
        answers: dict[str, Tensor] = {}
        for block in self.blocks:
            block.relink()
            answer = self.answer(block)
            if answer is not block.x:
                answers |= block.split(answer)
        return answers

    def restart(self, overwritten: Collection[str]) -> None:
        """Start the method again on the blocks of these parameters, which were given new values.

        The other parameters of those blocks go on from their answers.
        """
        for block in self.blocks:
            if not block.started or block.parameters.keys().isdisjoint(overwritten) or not block.has_state:
                continue
            block.relink()
            values = block.split(block.x)
            for name, answer in block.split(self.answer(block)).items():
                if name not in overwritten:
                    values[name].copy_(answer)
            block.reset()

    def _begin_steps(self) -> None:
        """Raise on a bad graph while nothing has changed yet, and start the method on new blocks."""
        network = self.transport.network
        if self.steps % self.local_steps == 0 and network.period != 1:
            check_links(self.method, network, self.round)
        for block in self.blocks:
            if block.started:
                continue
            if block.restarted and not self._has_warned_of_restart:
                self._has_warned_of_restart = True
                warnings.warn(
                    f"The model was given new weights in mid-run, so the method '{self.method.name}' starts again from "
                    "them, without its state. To resume a run, load the optimizer's state dict too.",
                    stacklevel=5,
                )
            self.pipeline.link(block, self.round)
            block.position = start_of_iteration(self.method, block, 0)
            self.method.start(block, self.clock(block))
            block.sync_views()
            block.started = True
        self.method.coordinate(self.blocks)
        if self.options.overlap and self.method.overlap == "early" and self.steps % self.local_steps == 0:
            clocks = [self.clock(block, self.local_steps) for block in self.blocks]
            self.pipeline.send(self.round, self.blocks, clocks)

    def _exchange(self, clocks: list[Clock]) -> None:
        """Receive what is in flight. Unless messages are late, every block has then had this round's."""
        blocks = self.blocks
        if self.recovery is not None:
            self.recovery.track_dual_flow(blocks)
        if not self.options.overlap:
            self.pipeline.exchange(self.round, blocks, clocks)
        else:
            served = self.pipeline.receive(blocks, clocks)
            if self.method.overlap == "late":
                return
            waiting = [at for at, block in enumerate(blocks) if block not in served]  # They have started since.
            self.pipeline.exchange(self.round, [blocks[at] for at in waiting], [clocks[at] for at in waiting])
        move_on(self.method, blocks, clocks)

    def _end_round(self, clocks: list[Clock]) -> None:
        """Ranks come and go while nothing is in flight."""
        if self.recovery is not None:
            answers = [self.answer(block) for block in self.blocks]
            missed_rounds = self.recovery.after_round(self.round, self.blocks, answers) - self.round
            self.steps += missed_rounds * self.local_steps
            self.skipped += missed_rounds * self.local_steps
        if self.options.overlap and self.method.overlap == "late":
            self.pipeline.send(self.round - 1, self.blocks, clocks)
            move_on(self.method, self.blocks, clocks)
        for callback in tuple(self.round_callbacks):  # A callback may remove itself.
            callback()
        self._divergence.after_round(self)
