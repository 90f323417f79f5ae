"""Reading the command line before and after Hydra does: names for a sweep's runs, and the key that was meant."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

_LONGEST_IN_A_NAME = 60
_DEEPEST = 16
_WORD = re.compile(r"[^\s,\[\]]([^,\[\]]*[^\s,\[\]])?")
_WORD_OF_A_DICT = re.compile(r"(?<=:)[^,:\[\]{}]+")  # Hydra takes no quoted keys.


def with_quotes(argument: str) -> str:
    """Hydra's grammar takes accents and parentheses in a value only within quotes, which the shell removes."""
    key, _, value = argument.partition("=")
    if max(accumulate((mark in "[{(") - (mark in "]})") for mark in value), default=0) > _DEEPEST:
        raise ValueError(f"The value of {key} has brackets within brackets more than {_DEEPEST} deep.")
    if not value or key.startswith("-") or any(_parsed([argument])):
        return argument

    def quote(word: re.Match[str]) -> str:
        is_plain = word[0].isascii() and any(_parsed([f"key={word[0]}"]))
        return word[0] if is_plain else f"'{word[0]}'"

    words = _WORD_OF_A_DICT if value.startswith("{") else _WORD
    quoted = f"{key}={words.sub(quote, value)}"
    if not set(value) & set("'\"") and any(_parsed([quoted])):
        return quoted
    raise ValueError(
        f"Hydra cannot read {argument!r}. Check its brackets. If the value is one text, quote it twice, once for the "
        f"shell and once for Hydra: '{key}=\"...\"'"
    )


def for_sweep(arguments: list[str]) -> list[str]:
    """A run's folder is named by the overrides that vary. In a sweep directory of the user's, it keeps its number."""
    given = list(_parsed(arguments))
    keys = [override.key_or_group for override in given]
    if "hydra.sweep.dir" in keys and "hydra.sweep.subdir" not in keys:
        return ["hydra.sweep.subdir=${hydra.job.num}"]
    unnamed = [override.key_or_group for override in given if not _can_name_a_run(override)]
    excluded = "hydra.job.config.override_dirname.exclude_keys"
    return [f"{excluded}={unnamed}"] if unnamed and excluded not in keys else []


def explain(error: Exception, arguments: list[str], directory: Path, name: str) -> str:
    """Hydra's complaint. It would advise `+key=` for a mistyped key, which only adds one that nothing reads."""
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        return f"There is no {group} {choice!r}.{_nearest(choice, error.options)} There are {', '.join(error.options)}."
    if (found := re.search(r"Could not override '([^']+)'", text)) is None:
        return f"{text.splitlines()[0]}: {cause}" if (cause := str(error.__cause__ or "").split("\n")[0]) else text
    config: Any = {}
    groups = [override for override in _parsed(arguments) if (directory / override.key_or_group).is_dir()]
    choices = [f"{override.key_or_group}={_values(override)[0]}" for override in groups]
    with (
        suppress(HydraException, OmegaConfBaseException),
        hydra.initialize_config_dir(str(directory), version_base="1.3"),
    ):
        config = OmegaConf.to_container(hydra.compose(name, choices))
    group = found[1].partition(".")[0]
    if isinstance(config.get(group), dict) and "_target_" in config[group] and "target" not in found[1]:
        return f"There is no key {found[1]} yet. To pass it to {group}._target_, write +{found[1]}=."
    return no_such_key(found[1], config)


def no_such_key(key: str, config: dict[str, Any]) -> str:
    inner = [f"{group}.{name}" for group, keys in config.items() if isinstance(keys, dict) for name in keys]
    return f"There is no key {key}.{_nearest(key, [*config, *inner])} torchdec --help lists the keys."


def _nearest(word: str, known: Iterable[str]) -> str:
    """A key may also be right but for its group."""
    known = list(known)
    by_ending = {key.rpartition(".")[2]: key for key in reversed(known) if key != word}
    ending = word.rpartition(".")[2]
    if ending in by_ending:
        return f" Did you mean {by_ending[ending]}?"
    close = difflib.get_close_matches(word, set(known) - {word}, 1, 0.75)
    close = close or [by_ending[key] for key in difflib.get_close_matches(ending, by_ending, 1)]
    return f" Did you mean {close[0]}?" if close else ""


def _parsed(arguments: list[str]) -> Iterator[Override]:
    parser = OverridesParser.create()
    for argument in arguments:
        if "=" in argument and not argument.startswith("-"):
            with suppress(HydraException):  # Hydra will say what is wrong with it.
                yield parser.parse_override(argument)


def _values(override: Override) -> list[str]:
    listed = override.is_choice_sweep() or override.is_range_sweep()
    return list(override.sweep_string_iterator()) if listed else [override.get_value_string()]


def _can_name_a_run(override: Override) -> bool:
    values = _values(override) if override.is_sweep_override() else []
    return bool(values) and all(len(v) <= _LONGEST_IN_A_NAME and not set(v) & set("/\\") for v in values)
