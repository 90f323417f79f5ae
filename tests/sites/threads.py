"""Sites as threads of this process, on loopback."""

import time
from concurrent.futures import ThreadPoolExecutor

import yaml

from experiments.jobs import free_ports
from torchdec.sites import keys
from torchdec.sites.channel_pool import close_all

NAMES = ["north", "south", "west", "east"]


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return True


def together(function, each):
    with ThreadPoolExecutor(len(each)) as threads:
        return list(threads.map(function, each))


class Sites:
    """Keys for so many sites, of which the first `listed` are in the peers file. `sites[rank]` are a site's options."""

    def __init__(self, folder, count, listed=None):
        self.folder, self.count = folder, count
        first = free_ports(count)
        self.entries = []
        for rank, name in enumerate(NAMES[:count]):
            keys.write(folder / f"{name}.key", pair := keys.generate())
            self.entries.append({"name": name, "public_key": pair.public, "address": f"127.0.0.1:{first + rank}"})
        self.list(listed or count)

    def __getitem__(self, rank):
        return {"peers": self.folder / "peers.yaml", "key": self.folder / f"{NAMES[rank]}.key", "timeout": 30}

    def list(self, count):
        (self.folder / "new.yaml").write_text(yaml.safe_dump(self.entries[:count]))
        (self.folder / "new.yaml").replace(self.folder / "peers.yaml")

    def in_a_line(self, rank):
        """Return the list of a site that can dial only the next one and the one before."""
        nowhere = free_ports(self.count)
        blocked = [entry | {"address": f"127.0.0.1:{nowhere + at}"} for at, entry in enumerate(self.entries)]
        return [entry if abs(at - rank) < 2 else blocked[at] for at, entry in enumerate(self.entries)]

    def run(self, script):
        try:
            return together(script, range(self.count))
        finally:
            close_all()
