"""What is one series: those that only a tag tells apart are several, and one that was renamed is one."""

from bms.files.choices import CHOSEN_RANK, Choices
from bms.files.names import recognise_any
from bms.files.series import Name, Series

HANDOVER_S = 600.0  # design: a new name may begin this long before the old one ends


def named(spooled: dict[Name, Series]) -> dict[str, Series]:
    """The values of the tags that differ go before the name."""
    namesakes: dict[str, list[Name]] = {}
    for name in spooled:
        namesakes.setdefault(name.own, []).append(name)
    found = {}
    for own, names in namesakes.items():
        common = set.intersection(*(set(name.tags) for name in names))
        for name in names:
            found[" ".join([*(tag[1] for tag in name.tags if tag not in common), own])] = spooled[name]
    return found


def one_ends_first(one: Series, other: Series) -> bool:
    (one_from_s, one_until_s), (other_from_s, other_until_s) = sorted([one.span_s, other.span_s])
    return one_until_s < min(other_from_s + HANDOVER_S, other_until_s) and one_from_s < other_from_s - HANDOVER_S


def _device(name: str) -> tuple[str, ...]:
    """Without the number that Home Assistant gives to a copy."""
    column = recognise_any(name)
    return tuple(word for word in (column and column.device) or () if not word.startswith("copy"))


def with_renamed_joined(spooled: dict[str, Series], choices: Choices) -> dict[str, Series]:
    """Two names for one reading, of which one ends before the other begins, under the first name.

    They must be of one device, and so differ only by a unit or a copy's number, or the user must have named both.
    """
    columns = {name: column for name in spooled if (column := choices.column(name))}
    users_devices = {_device(name) for name, column in columns.items() if column.rank == CHOSEN_RANK}
    alike: dict[object, list[str]] = {}
    joined = dict(spooled)
    for name in sorted(columns, key=lambda name: (columns[name].rank != CHOSEN_RANK, name)):
        key = (recognise_any(name) or columns[name]).key
        earlier = alike.setdefault((key, None if _device(name) in users_devices else _device(name)), [])
        if first := next((other for other in earlier if one_ends_first(spooled[other], spooled[name])), None):
            later = joined.pop(name)
            spooled[first].parts += later.parts
            spooled[first].has_unit &= later.has_unit
            spooled[first].problem = spooled[first].problem or later.problem
        else:
            earlier.append(name)
    return joined
