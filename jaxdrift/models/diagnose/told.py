"""A change in its stream's own terms, such as "median 62 to 18"."""

from typing import NamedTuple

WORSE, BETTER = " (worse)", " (better)"


class Told(NamedTuple):
    description: str
    before: float | None = None
    after: float | None = None
    urgent: bool = False  # whether it is worth an alarm however small, as a new category is

    def followed_by(self, words: str) -> "Told":
        return self._replace(description=self.description + words)


def numbers(what: str, before: float, after: float) -> Told:
    """With as many digits as it takes to tell the two apart."""
    digits = next((n for n in range(3, 15) if abs(after - before) > 10.0 ** (2 - n) * abs(before)), 3)
    first, second = (f"{float(f'{value:.{digits}g}'):.15g}" for value in (before, after))
    return Told(f"{what} {first} to {second}", float(before), float(after))


def shares(what: str, before: float, after: float) -> Told:
    """With a decimal place where the two are close, or where one would seem to be 0."""
    close = abs(after - before) < 0.03
    first, second = (f"{value:.{int(close or 0.0005 < value < 0.01)}%}" for value in (before, after))
    return Told(f"{what} {first} to {second}", float(before), float(after))


def plain(value: float, digits: int = 4) -> str:
    """With an exponent only where the number is huge or tiny."""
    return f"{float(f'{value:.{digits}g}'):.15g}"
