"""One round's communication: send, compress, deliver, decompress, receive.

With overlap, local steps run between the first three stages and the last two. A block keeps the message that it has in
flight, and so does a checkpoint. After loading, the message is sent again.
"""

import atexit
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from torch import Tensor

from torchdec.comm.delivery import Delivery
from torchdec.compressors import choice
from torchdec.compressors.base import Context
from torchdec.engine.buffer import FlatBlock, InFlight
from torchdec.engine.setup import Setup
from torchdec.methods import Clock, Method
from torchdec.mixing import LinkEnds, Neighbours, Part, link_state, neighbours
from torchdec.mixing.message import as_message, parts_of, with_tensors
from torchdec.support import checks

_LONGEST_CACHED_PERIOD = 16


class _Posted(NamedTuple):
    block: FlatBlock
    in_flight: InFlight
    unpackers: list[Callable[[Part], Part] | None]


class Pipeline:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._ends: dict[int, LinkEnds] = {}
        self._layouts: dict[Any, Any] = {}
        self._delivery: Delivery | None = None
        self._posted: list[_Posted] = []
        _all.add(self)

    def __getstate__(self) -> dict[str, Any]:
        return {"setup": self._setup}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Pipeline.__init__(self, state["setup"])

    def __del__(self) -> None:
        """The backend would cut off a message whose memory is freed, and the ranks' next ones would not match."""
        with suppress(ConnectionError, RuntimeError, AttributeError):
            self.settle()

    def link(self, block: FlatBlock, k: int, ends: LinkEnds | None = None) -> None:
        """Give the block round k's links."""
        ends = self._ends_of(k) if ends is None else ends
        block.neighbours = Neighbours(self._setup.transport.network, k, ends, block.x)
        link_state.follow(block.link_state, ends)

    def send(self, k: int, blocks: Sequence[FlatBlock], clocks: Sequence[Clock], stays_in_flight: bool) -> None:
        """Send round k's messages for the blocks that have none in flight. Nothing else may be in flight."""
        method = self._setup.method
        ends = self._ends_of(k)
        senders = []
        for block, clock in zip(blocks[:1] if method.whole_model else blocks, clocks, strict=False):
            if block.in_flight is not None:
                continue
            own = blocks if method.whole_model else [block]
            self.link(block, k, ends)
            message = as_message(method.send(blocks if method.whole_model else block, clock))  # type: ignore[arg-type]
            if stays_in_flight:
                message = with_tensors(message, _apart_from(own, message))
                _sync_views(own)
            block.in_flight = InFlight(message, (clock.iteration, clock.exchange, clock.exchanges))
            senders.append(block)
        if senders:
            self._setup.transport.bytes_sent += self._post(blocks, senders).size

    def receive(self, blocks: Sequence[FlatBlock], clocks: Sequence[Clock]) -> list[FlatBlock]:
        """Wait for the messages in flight, and hand them to the method. Return the blocks that had one."""
        if self._delivery is None:
            if not (senders := [block for block in blocks if block.in_flight is not None]):
                return []
            # Ranks that may be lost have each resumed by themselves, so none can expect the message again.
            self._post(blocks, senders, is_cut_off=self._setup.transport.comm.is_elastic)
        assert self._delivery is not None
        arrived = iter(self._delivery.wait())
        posted, self._posted, self._delivery = self._posted, [], None
        receivers = []
        for block, in_flight, unpackers in posted:
            parts = [next(arrived) if unpack is None else unpack(next(arrived)) for unpack in unpackers]
            if block.in_flight is in_flight:  # Otherwise the method has started again on it.
                self._hand_over(blocks, block, parts, clocks[blocks.index(block)])
                receivers += blocks if self._setup.method.whole_model else [block]
        return receivers

    def settle(self) -> None:
        """Let the messages in flight arrive. They are received at the end of the round all the same."""
        if self._delivery is not None:
            self._delivery.settle()

    def discard(self) -> None:
        with suppress(ConnectionError):
            self.settle()
        self._delivery = None

    def _ends_of(self, k: int) -> LinkEnds:
        transport = self._setup.transport
        network = transport.network
        links = network.links(k)
        slot = k % network.period if network.period and network.period <= _LONGEST_CACHED_PERIOD else 0
        if slot not in self._ends or self._ends[slot].links is not links:
            self._ends[slot] = LinkEnds(links, transport.ranks, transport.own, network.has_given_weights)
        return self._ends[slot]

    def _post(self, blocks: Sequence[FlatBlock], senders: list[FlatBlock], is_cut_off: bool = False) -> Delivery:
        method, options, transport = self._setup.method, self._setup.options, self._setup.transport
        k, ends = senders[0].neighbours.round, senders[0].neighbours.ends
        travelling: list[Part] = []
        posted = []
        for block in senders:
            assert block.in_flight is not None
            message, (_, exchange, _) = block.in_flight
            parts = parts_of(message, ends, block.x.shape[1])
            unpackers: list[Any] = [None] * len(parts)
            own = method.codecs(blocks if method.whole_model else block, options.compress is True)  # type: ignore[arg-type]
            if own or options.compress:
                context = Context(
                    k, blocks.index(block), exchange, ends, block, self._layouts, transport.comm.is_elastic
                )
                for context.place, codec in enumerate(choice.choose(parts, options.compress, own)):
                    if codec is not None:
                        parts[context.place], unpackers[context.place] = codec.pack(parts[context.place], context)
            travelling += parts
            posted.append(_Posted(block, block.in_flight, unpackers))
        self._delivery, self._posted = Delivery(transport, k, ends, travelling, is_cut_off), posted
        return self._delivery

    def _hand_over(self, blocks: Sequence[FlatBlock], block: FlatBlock, parts: list[Part], clock: Clock) -> None:
        method = self._setup.method
        assert block.in_flight is not None
        (message, position), block.in_flight = block.in_flight, None
        holds = None
        for part in parts:
            if part.holds is not None:
                holds = part.holds if holds is None else holds & part.holds
        if holds is not None and not holds.all():
            block.neighbours = block.neighbours.only(holds)
            link_state.follow(block.link_state, block.neighbours.ends)
        if position != clock[-len(position) :]:
            clock = Clock(*clock[: -len(position)], *position)

        message = with_tensors(message, [part.values for part in parts])
        neighbours.deliver(block.neighbours, parts)
        method.receive(blocks if method.whole_model else block, message, block.neighbours, clock)  # type: ignore[arg-type]
        neighbours.deliver(block.neighbours, [])
        _sync_views(blocks if method.whole_model else [block])


def _sync_views(blocks: Sequence[FlatBlock]) -> None:
    for block in blocks:
        block.sync_views(block.scratch)


def _apart_from(blocks: Sequence[FlatBlock], message: Sequence[Tensor]) -> list[Tensor]:
    """Return the tensors, with a copy in the place of each that the next local steps could change."""
    held = [t for b in blocks for t in (b.x, b.scratch, b.cache, *b.moments, *vars(b.state).values())]
    held += [values for b in blocks for values in link_state.tensors(b.link_state)]
    used = {t.untyped_storage().data_ptr() for t in held if isinstance(t, Tensor)}
    is_shared = [isinstance(t, Tensor) and not t.is_sparse and t.untyped_storage().data_ptr() in used for t in message]
    return [t.clone() if shared else t for t, shared in zip(message, is_shared, strict=True)]


def move_on(method: Method, block: FlatBlock, clock: Clock) -> None:
    """Give the block its position in the next round."""
    if clock.last:
        block.position = start_of_iteration(method, block, clock.iteration + 1)
    else:
        block.position = (clock.iteration, clock.exchange + 1, clock.exchanges)


def start_of_iteration(method: Method, block: FlatBlock, iteration: int) -> tuple[int, int, int]:
    """Return a block's position in the first round of this iteration."""
    exchanges = method.exchanges(block, iteration)
    if type(exchanges) is not int or exchanges < 1:  # The full check is slow enough to show.
        exchanges = checks.integer("The method's exchanges()", exchanges)
    return iteration, 0, exchanges


_all: weakref.WeakSet[Pipeline] = weakref.WeakSet()


@atexit.register
def _settle_all() -> None:
    """A process that ended with a message in flight would cut it off for its neighbours."""
    for pipeline in _all:
        with suppress(ConnectionError, RuntimeError):
            pipeline.settle()
