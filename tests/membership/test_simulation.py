"""The protocol under seeded faults. `python -m experiments.membership` runs many more seeds."""

import ast
import itertools
from collections import Counter

import pytest

from experiments.simulation.races import RACES
from experiments.simulation.site import PHASES
from experiments.simulation.trial import FAULTS, Trial
from tests.helpers import ROOT

# Each of these once showed a fault that the first few hundred did not.
RARE = [1187, 1456, 1968, 3551, 3606, 3875, 4541, 4925, 10814]


def test_no_guarantee_is_broken_and_faults_strike_in_every_phase():
    reports = {seed: Trial(seed).run() for seed in (*range(300), *RARE)}
    assert {seed: found.violations for seed, found in reports.items() if found.violations} == {}
    assert set(sum((found.faults for found in reports.values()), Counter())) == set(itertools.product(FAULTS, PHASES))
    outcomes = sum((found.outcomes for found in reports.values()), Counter())
    assert outcomes["ended with all"] > outcomes["ended without some"] > outcomes["Lost"] > 0


def test_a_seed_replays_exactly():
    assert Trial(7).run() == Trial(7).run() != Trial(8).run()


@pytest.mark.parametrize("race", RACES)
def test_a_race_is_found_once_its_repair_is_taken_out(race):
    without_repair, kind = RACES[race]
    with without_repair():
        assert any(text.startswith(kind) for seed in range(300) for text in Trial(seed).run().violations)


def test_the_state_machine_has_no_clock_thread_socket_or_file():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "torchdec/membership").glob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    imported = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    imported |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    pure = {
        "collections",
        "collections.abc",
        "contextlib",
        "dataclasses",
        "enum",
        "functools",
        "math",
        "types",
        "typing",
    }
    assert {name for name in imported - pure if "membership" not in name} == {"torchdec.comm.serialization"}
