"""Who takes part in a job: the sites of a peers file, or the ranks that environment variables describe."""

import hashlib
import itertools
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from torchdec.sites import keys
from torchdec.support.text import abbreviate, quoted

PeerList = str | os.PathLike[str] | Sequence[Mapping[str, Any]]
"""The path of a peers file, or its entries."""

_FIELDS = ("name", "address", "public_key")
_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]+)):([0-9]{1,5})")
_NO_ADDRESS = (None, "", "~", "null", "Null", "NULL")
_EXAMPLE = '- {name: north, address: "north.example.org:7400", public_key: "..."}'
_LONGEST_FILE = 2**20  # bytes
_LAST_PORT = 65535


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Peers:
    """The lists are by rank. A site without an address cannot be dialled, and dials the others."""

    rank: int
    key: keys.KeyPair
    public_keys: list[str]
    addresses: list[Address | None]
    names: list[str] | None = None  # None for a job without keys, whose ranks learn each other's hosts as they meet
    path: str | None = None  # of the peers file

    @property
    def size(self) -> int:
        return len(self.public_keys)

    @property
    def labels(self) -> tuple[str, ...]:
        """The names, or without keys the ranks' numbers."""
        return tuple(self.names or map(str, range(self.size)))

    @cached_property
    def digests(self) -> tuple[bytes, ...]:
        """What all sites' lists must share. An address may differ, as it does on the two sides of a gateway."""
        entries = zip(self.labels, self.public_keys, self.addresses, strict=True)
        return tuple(
            hashlib.sha256(ascii([name, key, address is None]).encode()).digest()[:8] for name, key, address in entries
        )

    def can_connect(self, a: int, b: int) -> bool:
        return a != b and bool(self.addresses[a] or self.addresses[b])

    def name(self, rank: int) -> str:
        return f"rank {rank}" if self.names is None else f"site {quoted(self.names[rank])}"


def without_keys(rank: int, size: int, first: Address, job: str) -> Peers:
    """Rank r listens on the port `first.port` + r. Its host is taken for that of rank 0 until it is known."""
    pair = keys.of_job(job)
    return Peers(rank, pair, [pair.public] * size, [Address(first.host, first.port + r) for r in range(size)])


def with_keys(listed: PeerList, key: str | os.PathLike[str]) -> Peers:
    """Return the listed sites, as the one that holds this key file sees them. A site's rank is its place."""
    return _checked(listed, keys.read(key), key)


def read_again(peers: Peers) -> Peers:
    """Return the sites that the file lists now. Raise a `ValueError` unless they begin with the former ones."""
    assert peers.path is not None
    new = _checked(peers.path, peers.key, "this site")
    if new.digests[: peers.size] != peers.digests:
        raise ValueError(
            f"In {peers.path}, a site was removed, moved or changed. A running job only takes new last ones."
        )
    return new


def _checked(listed: PeerList, pair: keys.KeyPair, owner: str | os.PathLike[str]) -> Peers:
    is_file = isinstance(listed, str | os.PathLike)
    source = os.fspath(listed) if is_file else "peers"  # type: ignore[arg-type]
    entries = _read(source) if is_file else listed
    if not isinstance(entries, Sequence) or isinstance(entries, str) or len(entries) < 2:
        raise ValueError(f"{source} must list two or more sites, each as: {_EXAMPLE}")
    checked = [_entry(entry, f"{source}, entry {number}") for number, entry in enumerate(entries, 1)]
    names, addresses, public_keys = map(list, zip(*checked, strict=True))
    for field, values in zip(_FIELDS, (names, addresses, public_keys), strict=True):
        counts = Counter(values)
        if alike := [name for name, value in zip(names, values, strict=True) if value and counts[value] > 1]:
            raise ValueError(f"In {source}, the sites {abbreviate(alike)} have the same {field}. Give each its own.")
    if not any(addresses):
        raise ValueError(f"No site in {source} has an address. At least one must accept connections.")
    if pair.public not in public_keys:
        raise ValueError(f"No site in {source} has the public key of {owner}, which is {pair.public}")
    path = os.path.abspath(source) if is_file else None
    return Peers(public_keys.index(pair.public), pair, public_keys, addresses, names, path)


def _read(path: str) -> Any:
    if not os.path.isfile(path):
        raise ValueError(f"There is no peers file {path!r}. It lists each site as: {_EXAMPLE}")
    if os.path.getsize(path) > _LONGEST_FILE:
        raise ValueError(f"{path} is too large for a peers file.")
    try:
        return yaml.load(Path(path).read_bytes(), _TextLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{path}, line {mark.line + 1}" if mark else path
        cause = getattr(error, "problem", None) or "it is not text in UTF-8"
        raise ValueError(f"{where} cannot be read as YAML: {cause}. Write each site as: {_EXAMPLE}") from None


class _TextLoader(yaml.BaseLoader):
    """Reads every value as text, so a site may be named `no` or `007`. It builds no objects."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        mapping = super().construct_mapping(node, deep)
        if len(mapping) < len(node.value):  # A forgotten dash would otherwise drop a site in silence.
            raise yaml.MarkedYAMLError(problem="a field comes twice in one entry", problem_mark=node.start_mark)
        return mapping


def _entry(entry: Any, where: str) -> tuple[str, Address | None, str]:
    if not isinstance(entry, Mapping):
        raise ValueError(f"{where} is not a site. Write it as: {_EXAMPLE}")
    if unknown := list(itertools.filterfalse(_FIELDS.__contains__, entry)):
        raise ValueError(f"{where} has the field {abbreviate(unknown)}. The fields are name, address and public_key.")
    name, address, public_key = (
        value.strip() if isinstance(value := entry.get(field), str) else value for field in _FIELDS
    )
    if not isinstance(name, str) or not name or not name.isprintable():
        raise ValueError(f"{where} needs a name of printable characters.")
    if not keys.is_key(public_key):
        raise ValueError(
            f"{where}: the public_key of {quoted(name)} must be the 40 characters that `torchdec keygen` printed."
        )
    if address in _NO_ADDRESS:
        return name, None, str(public_key)
    found = _ADDRESS.fullmatch(address) if isinstance(address, str) else None
    if not found or not 0 < int(found[3]) <= _LAST_PORT:
        raise ValueError(f"{where}: the address of {quoted(name)} must read HOST:PORT, such as north.example.org:7400.")
    return name, Address(found[1] or found[2], int(found[3])), str(public_key)
