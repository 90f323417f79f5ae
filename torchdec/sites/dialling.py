"""When and where to dial each peer, and why it is missing."""

import socket
import threading
import time
from concurrent.futures import Future
from dataclasses import dataclass

from torchdec.sites.peers import Address, Peers
from torchdec.sites.sockets import Connection, Failure

_RETRY = 0.2  # seconds
_RETRY_AFTER_REFUSAL = 2.0

_WITH_KEYS = {
    Failure.NOT_LISTENING: "nothing accepts connections at {}. It has not started, or the address is wrong",
    Failure.NO_ANSWER: "{} does not answer. The machine is down, or a firewall drops the packets",
    Failure.WRONG_LISTENER: (
        "what listens at {} does not hold its key. Check its address and its public_key. Behind a gateway, it may "
        "only have yet to start"
    ),
    Failure.KEY_REFUSED: "it refuses this site's key at {}. Its peers file does not list that key",
    Failure.NO_DESCRIPTOR: "this process has no free file descriptor to dial {}. Raise `ulimit -n`",
}
_WITHOUT_KEYS = _WITH_KEYS | {
    Failure.WRONG_LISTENER: "what listens at {} is another program, another release, or has another TORCHDEC_JOB"
}


@dataclass
class Dialler:
    """The attempts to reach one peer. Both ends of a pair dial if they can, so one open port is enough."""

    peers: Peers
    address: Address | None  # None while it is not known
    connection: Connection | None = None  # of the attempt that is under way
    failure: str = "it has not connected"
    refusal: str = ""  # what was wrong when it last answered
    is_unanswered: bool = False  # whether its address has not even refused the last attempt
    _due: float = 0.0
    _attempts: int = 0
    _lookup: Future[list[str]] | None = None

    @property
    def reason(self) -> str:
        return self.refusal or self.failure

    def address_due(self) -> Address | None:
        """Return a numeric address if it is time for an attempt. The attempts take a name's addresses in turn."""
        if self.address is None or self.connection is not None or time.monotonic() < self._due:
            return None
        self._lookup = self._lookup or _look_up(self.address.host)
        if not self._lookup.done():
            return None
        hosts = self._lookup.result()
        self._lookup = None
        if not hosts:
            self.is_unanswered = True
            self.failure = f"the host {self.address.host} is unknown"
            self._due = time.monotonic() + _RETRY_AFTER_REFUSAL
            return None
        self._attempts += 1
        return Address(hosts[self._attempts % len(hosts)], self.address.port)

    def connected(self) -> None:
        self.failure = "it has hung up"
        self.is_unanswered = False

    def ended(self, failure: Failure | None) -> None:
        """Note that the attempt, or the link that it led to, has ended."""
        texts = _WITHOUT_KEYS if self.peers.names is None else _WITH_KEYS
        self.connection = None
        self.is_unanswered = failure == Failure.NO_ANSWER
        if failure in (Failure.WRONG_LISTENER, Failure.KEY_REFUSED):
            self.refusal = texts[failure].format(self.address)
        elif failure in texts:
            self.failure = texts[failure].format(self.address)
        self._due = time.monotonic() + (_RETRY_AFTER_REFUSAL if self.refusal else _RETRY)


def _look_up(host: str) -> Future[list[str]]:
    """A name server may take long, so a thread waits for it."""
    found = Future[list[str]]()

    def ask(flags: int) -> list[str]:
        try:
            answers = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM, flags=flags)
        except (OSError, UnicodeError):
            return []
        return sorted({str(answer[4][0]) for answer in answers}, key=lambda address: (":" not in address, address))

    if numeric := ask(socket.AI_NUMERICHOST):
        found.set_result(numeric)
    else:
        threading.Thread(target=lambda: found.set_result(ask(0)), daemon=True).start()
    return found
