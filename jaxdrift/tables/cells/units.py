"""Numbers with a unit after them, such as 870 ms and 1.25 s, brought to one unit."""

import re

import polars as pl

from jaxdrift.tables.cells.numbers import is_missing, parse_numbers, trimmed

_WRITTEN = (
    r"^(?<number>[+\-\u{2212}]?\d(?:[\d.,'\s]*\d)?(?:[eE][+-]?\d+)?)\s*"
    r"(?<unit>[\p{L}°‰][\p{L}°²³/%·]{0,11}(?:/s|/m\d)?)$"
)
_PART = r"(\d+(?:\.\d+)?)\s*([a-zµμ]+)\s*"  # of a duration such as 1m30s
_SECONDS = {
    name: size
    for names, size in {
        "ns": 1e-9, "us µs μs usec": 1e-6, "ms msec": 1e-3, "s sec secs second seconds": 1,
        "m min mins minute minutes": 60, "h hr hrs hour hours": 3600, "d day days": 86_400, "w week weeks": 604_800,
    }.items()
    for name in names.split()
}  # fmt: skip
_PREFIXES = {
    "": 1, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3,
    **{letter: 1000.0**power for power, letter in enumerate("KMGTP", 1)},
    **{letter + "i": 1024.0**power for power, letter in enumerate("KMGTP", 1)},
}  # fmt: skip
_ALONE = set(_PREFIXES) - {"c", "h", "P"}  # that may follow a number with no unit after them


def factor(unit: str, wanted: str) -> float | None:
    """What turns a number in `unit` into one in `wanted`, or None if they measure different things."""
    unit, wanted = (re.sub(r"[Bb]ytes?", "B", name) for name in (unit, wanted))
    (top, _, per), (wanted_top, _, wanted_per) = unit.partition("/"), wanted.partition("/")
    if unit == wanted or per != wanted_per:
        return 1.0 if unit == wanted else None
    if top in _SECONDS and wanted_top in _SECONDS:
        return _SECONDS[top] / _SECONDS[wanted_top]
    for cut in range(3):
        base = wanted_top[cut:]
        prefixes = top.removesuffix(base), wanted_top[:cut]
        if top.endswith(base) and set(prefixes) <= (_PREFIXES.keys() if base else _ALONE):
            return _PREFIXES[prefixes[0]] / _PREFIXES[prefixes[1]]
    return None


def _split(column: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Each cell's number and unit. The unit is "" where it has none."""
    text = trimmed(column)
    joined = text.filter(text.str.contains(rf"^(?:{_PART}){{2,}}$")).unique().to_list()
    if joined:
        parts = {cell: re.findall(_PART, cell) for cell in joined}
        known = {cell: each for cell, each in parts.items() if all(unit in _SECONDS for _, unit in each)}
        text = text.replace(
            {
                cell: f"{sum(float(n) * _SECONDS[u] for n, u in each) * 1e9:.0f}ns"
                for cell, each in known.items()
            }
        )
    found = text.str.extract_groups(_WRITTEN).struct
    return found["number"].fill_null(text), found["unit"].fill_null("")


def unit_of(cells: pl.Series) -> str | None:
    """The unit of the first of `cells`, if it suits all that have one. "" for bare numbers beside such as 1.2k."""
    numbers, units = _split(cells)
    named, bare = units.filter(units != ""), parse_numbers(numbers.filter(units == ""), ".")[0].drop_nulls()
    kinds = named.unique(maintain_order=True).to_list()
    if not kinds or 2 * (len(named) + len(bare)) < len(cells):
        return None
    first = "s" if kinds[0] == "ns" and not cells.str.contains("ns").any() else kinds[0]
    # "1m" is a minute beside "30s", and a thousandth beside a bare number.
    for wanted in ([""] if (bare != 0).any() else []) + [first] * (len(named) > (bare != 0).sum()):
        if all(factor(kind, wanted) for kind in kinds):
            return wanted
    return None


def parse_in_unit(column: pl.Series, decimal: str, wanted: str) -> tuple[pl.Series, pl.Series]:
    """As `parse_numbers`, in the unit `wanted`."""
    written, units = _split(column)
    numbers = parse_numbers(written, decimal)[0]
    factors = {unit: factor(unit, wanted) for unit in units.unique().to_list()}
    scaled = numbers * units.replace_strict(factors, return_dtype=pl.Float64)
    numbers = numbers.zip_with((numbers == 0).fill_null(False), scaled)
    return numbers, numbers.is_null() & ~is_missing(column)
