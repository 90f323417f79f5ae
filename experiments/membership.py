"""The membership protocol under many seeds of faults, and under as many with each of three repairs taken out."""

from collections import Counter
from typing import Any

from omegaconf import DictConfig

from experiments import report
from experiments.simulation.races import RACES
from experiments.simulation.site import PHASES
from experiments.simulation.trial import FAULTS, Trial


@report.experiment("membership")
def main(config: DictConfig) -> None:
    seeds = range(config.first_seed, config.first_seed + config.seeds)
    reports = {seed: Trial(seed).run() for seed in seeds}
    faults = sum((found.faults for found in reports.values()), Counter[tuple[str, str]]())
    report.write_table(
        "faults", [{"phase": phase} | {kind: faults[kind, phase] for kind in FAULTS} for phase in PHASES]
    )
    outcomes = sum((found.outcomes for found in reports.values()), Counter[str]())
    report.write_table("outcomes", [{"outcome": name, "processes": count} for name, count in outcomes.most_common()])

    failing = [seed for seed, found in reports.items() if found.violations]
    rows: list[dict[str, Any]] = [_row("None: the protocol as it is", len(seeds), failing)]
    for name, (without_repair, kind) in RACES.items():
        with without_repair():
            tried = seeds[: config.seeds_for_a_race]
            found = [seed for seed in tried if any(text.startswith(kind) for text in Trial(seed).run().violations)]
        rows.append(_row(name, len(tried), found))
    report.write_table("membership", rows)
    figure, axis = report.panels(1, 1)
    axis.barh([row["race"] for row in rows], [100 * row["with a violation"] / row["seeds"] for row in rows])
    axis.set(xlabel="% of the seeds with a violation")
    report.write_figure("membership", figure)
    if failing:
        raise SystemExit("\n".join(f"Seed {seed}: {reports[seed].violations[0]}" for seed in failing))


def _row(race: str, seeds: int, failing: list[int]) -> dict[str, Any]:
    return {"race": race, "seeds": seeds, "with a violation": len(failing), "the first": failing[0] if failing else ""}


if __name__ == "__main__":
    main()
