"""A site's pair of CURVE keys, and the file that holds it. Keys are text in ZeroMQ's Z85 encoding."""

import hashlib
import json
import logging
import os
import re
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.utils import z85

FORMAT = 1
_LONGEST_FILE = 4096  # bytes
_KEY_LENGTH = 40
# Z85 has characters that a shell, YAML or Markdown would change. Public keys get pasted, so ours have none of them.
_EASY_TO_PASTE = re.compile(r"[A-Za-z][A-Za-z0-9.+=^/@%-]+")
_log = logging.getLogger("torchdec")


class KeyPair(NamedTuple):
    public: str
    secret: str

    def __repr__(self) -> str:
        return f"KeyPair(public={self.public!r})"  # A traceback or a log must not show the secret.


def generate() -> KeyPair:
    while True:
        public, secret = (key.decode() for key in zmq.curve_keypair())
        if _EASY_TO_PASTE.fullmatch(public):
            return KeyPair(public, secret)


def of_job(name: str) -> KeyPair:
    """Return the pair that all ranks of a job without keys share. Whoever knows the job's name can compute it."""
    digest = hashlib.sha256(f"torchdec job {name}".encode(errors="surrogatepass")).digest()
    return _completed(z85.encode(digest).decode())


def is_key(text: object) -> bool:
    if not isinstance(text, str) or len(text) != _KEY_LENGTH or not set(text) <= set(z85.Z85CHARS.decode()):
        return False
    return all(_value(text[at : at + 5]) < 2**32 for at in range(0, _KEY_LENGTH, 5))


def write(path: Path, pair: KeyPair) -> None:
    """Write a new file that only its owner can read."""
    content = {"format": FORMAT, "public_key": pair.public, "secret_key": pair.secret}
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise ValueError(f"{path} exists, and was left as it is. To replace the key, remove the file first.") from None
    try:
        with open(descriptor, "w", encoding="ascii") as file:
            file.write(json.dumps(content, indent=2) + "\n")
    except OSError as error:
        path.unlink()
        raise OSError(f"Could not write {path}: {error.strerror}.") from error


def read(path: str | os.PathLike[str]) -> KeyPair:
    if not os.path.isfile(path):
        if is_key(os.fspath(path)):
            raise ValueError("key= takes the path of this site's key file, not a key.")
        raise ValueError(f"There is no key file {os.fspath(path)!r}. `torchdec keygen NAME` makes one.")
    with open(path, "rb") as file:
        raw = file.read(_LONGEST_FILE)
        is_shared = os.name == "posix" and os.fstat(file.fileno()).st_mode & 0o077
    damaged = ValueError(f"{path} is damaged, or is not a key file that `torchdec keygen` wrote.")
    try:
        content = json.loads(raw)
        is_newer = content["format"] > FORMAT
    except (ValueError, KeyError, TypeError, RecursionError):
        raise damaged from None
    if is_newer:
        raise ValueError(f"{path} has format {content['format']}, from a later release. Upgrade torchdec to read it.")
    if not is_key(content.get("secret_key")):
        raise damaged
    pair = _completed(content["secret_key"])
    if pair.public != content.get("public_key"):
        raise damaged
    if is_shared:
        _log.warning(f"Other users of this machine can open {path}, and so pose as this site. Run chmod 600 on it.")
    return pair


def _completed(secret: str) -> KeyPair:
    return KeyPair(zmq.curve_public(secret.encode()).decode(), secret)


def _value(digits: str) -> int:
    return sum(z85.Z85MAP[ord(digit)] * 85**power for power, digit in enumerate(reversed(digits)))
