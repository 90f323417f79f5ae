"""Refusing, before it starts, a run that would not fit."""

from torchdec.support import checks

DEFAULT_LIMIT_GB = 8.0


def require_memory(size: float, limit_gb: float, what: str, fix: str) -> None:
    if size > checks.positive("max_memory_gb", limit_gb) * 1e9:
        raise ValueError(
            f"{what} would take about {size / 1e9:,.3g} GB, above the limit of {limit_gb:g} GB. "
            f"{fix}, or raise max_memory_gb."
        )
