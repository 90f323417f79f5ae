"""`torchdec keygen NAME`: a new pair of keys for a site."""

import argparse
from pathlib import Path

from torchdec.sites import keys


def keygen(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "torchdec keygen", description="Write a site's key file, and print its public key."
    )
    parser.add_argument("name", help="the site's name; the keys go to NAME.key")
    name = parser.parse_args(arguments).name.removesuffix(".key")
    if not name or name.endswith(("/", "\\")):
        raise ValueError("Give the site's name, as in: torchdec keygen north")
    path = Path(f"{name}.key")
    pair = keys.generate()
    keys.write(path, pair)
    print(f"Wrote {path}. Keep it secret, and on this machine.")
    print(f"The peers file of every site needs its public key: {pair.public}")
