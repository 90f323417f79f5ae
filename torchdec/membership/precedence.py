"""Which of two models counts, when sites that have trained apart come together."""

from collections.abc import Collection

from torchdec.membership.messages import Standing


def best(standings: dict[int, Standing]) -> int:
    """Return the rank from whose model a job goes on, when these sites start together.

    It is the latest model that at least half of the sites have trained, or without one, that of the largest group.
    Rounds that a site has run alone say nothing about the others' data, however many they are.
    """
    sites = {*standings, *(rank for standing in standings.values() for rank in standing.group)}

    def merit(rank: int) -> tuple[int, ...]:
        group, k = standings[rank]
        return (1, k, len(group), -rank) if 2 * len(group) >= len(sites) else (0, len(group), k, -rank)

    return max(standings, key=merit)


def yields_to(own: Standing, theirs: Standing, sites: int) -> bool:
    """Return whether a site that is training takes the model of one that it meets, in a job of so many sites."""
    return 2 * len(own.group) <= sites and (len(theirs.group), theirs.round) > (len(own.group), own.round)


def may_replace(saved: Collection[int], new: Collection[int]) -> bool:
    """Return whether a model that covers the `new` ranks may take the place of one that covers the `saved` ones."""
    return len(new) > len(saved) or set(new) >= set(saved)
