"""Key files and peers files."""

import json
import stat

import pytest
import zmq

from tests.helpers import make
from torchdec.sites import keys, peers

NORTH, SOUTH = keys.of_job("north"), keys.of_job("south")
LISTED = f"""
- {{name: no, address: "north.example.org:7400", public_key: "{NORTH.public}"}}
- name: 007
  address: null
  public_key: "{SOUTH.public}"
"""


@pytest.fixture
def read(tmp_path):
    keys.write(tmp_path / "south.key", SOUTH)

    def of(text, encoding="utf-8"):
        (tmp_path / "peers.yaml").write_text(text, encoding=encoding)
        return peers.with_keys(tmp_path / "peers.yaml", tmp_path / "south.key")

    return of


def test_keygen_writes_a_private_file_once_and_prints_the_public_key_last(command, tmp_path):
    printed = command("keygen north", out=None).out
    content = (tmp_path / "north.key").read_text()
    secret = json.loads(content)["secret_key"]
    assert printed.split()[-1] == zmq.curve_public(secret.encode()).decode()
    assert secret not in printed + repr(keys.read(tmp_path / "north.key"))
    assert stat.S_IMODE((tmp_path / "north.key").stat().st_mode) == 0o600
    assert "left as it is" in command("keygen north", out=None, ok=False).err
    assert (tmp_path / "north.key").read_text() == content


def test_a_key_file_that_is_unfit_is_named(tmp_path, caplog):
    path, sound = tmp_path / "a.key", {"format": 1, "public_key": NORTH.public, "secret_key": NORTH.secret}
    with pytest.raises(ValueError, match="no key file"):
        keys.read(path)
    for change, cause in [
        ({"format": 2}, "later release"),
        ({"secret_key": SOUTH.secret}, "damaged"),
        ({"secret_key": "#" * 40}, "damaged"),
    ]:
        path.write_text(json.dumps(sound | change))
        with pytest.raises(ValueError, match=cause):
            keys.read(path)
    path.write_text(json.dumps(sound))
    path.chmod(0o644)
    assert keys.read(path) == NORTH
    assert "chmod 600" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_key_tells_the_rank_and_names_stay_text(read, encoding):
    found = read(LISTED, encoding)
    assert (found.rank, found.names, found.addresses) == (1, ["no", "007"], [("north.example.org", 7400), None])
    assert read(LISTED.replace("north.example.org", "[::1]")).digests == found.digests
    assert read(LISTED.replace("007", "008")).digests != found.digests


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (":7400", "", "HOST:PORT"),
        (":7400", ":74000", "HOST:PORT"),
        ("address: null", "adress: x", "'adress'"),
        ("007", "no", "the same name"),
        (NORTH.public, SOUTH.public, "the same public_key"),
        (NORTH.public, NORTH.public[1:], "40 characters"),
        (SOUTH.public, keys.of_job("west").public, "No site in .* has the public key"),
        ('address: "north.example.org:7400", ', "", "At least one"),
        ("address: null", "name: 008", "line 3 .* twice"),
        ("- {", "- [", "line 2"),
        (LISTED, "north: south", "two or more"),
    ],
    ids=lambda text: text[:12],
)
def test_a_bad_peers_file_is_explained(read, old, new, cause):
    with pytest.raises(ValueError, match=cause):
        read(LISTED.replace(old, new))


def test_options_that_do_not_go_with_peers(command, monkeypatch):
    with pytest.raises(ValueError, match="go together"):
        make(peers="peers.yaml")
    with pytest.raises(ValueError, match="χ is infinite"):
        make("optimal", peers="peers.yaml", key="a.key", on_lost_peer="continue")
    assert "'nowhere', where there is no file" in command("data=file data.path=nowhere peers=p key=k", ok=False).err
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(ValueError, match="without torchrun"):
        make(peers="peers.yaml", key="a.key")
