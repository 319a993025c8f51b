"""Numbers as people and spreadsheets write them."""

import polars as pl

ERRORS = [
    "#div/0!",
    "#value!",
    "#ref!",
    "#num!",
    "#name?",
    "#null!",
    "#spill!",
    "#calc!",
    "#error!",
    "err:502",
]
MISSING = [
    "", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "nil", "missing",
    "-", "--", "\u2013", "\u2014", "?", ".", "\\n", "[n/a]", "undefined", *ERRORS,
]  # fmt: skip
# Missing among numbers, but among categories they are categories.
NO_READING = ["unavailable", "unknown", "no data", "[not supported]", "[unknown error]"]
TRUTH = {"true": "1", "yes": "1", "t": "1", "y": "1", "false": "0", "no": "0", "f": "0", "n": "0"}
# Digits in groups of thousands, or of lakhs.
_GROUPED = r"^[+-]?(?:[1-9]\d{{0,2}}(?:{0}\d{{3}})+|[1-9]\d?(?:{0}\d\d)+{0}\d{{3}})(?:{1}\d*)?$"
_PLAIN = r"^[+-]?\d*{0}\d+(?:e[+-]?\d+)?$"
# The minus sign, and the full-width forms of East Asian keyboards.
_TO_ASCII = {"\u2212": "-"} | {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789+-.,%"}
_MARKS = {".": r"\.", ",": ","}


def trimmed(column: pl.Series) -> pl.Series:
    return column.str.strip_chars()


def is_missing(column: pl.Series) -> pl.Series:
    return trimmed(column).str.to_lowercase().is_in(MISSING).fill_null(True)


def is_no_reading(column: pl.Series) -> pl.Series:
    return trimmed(column).str.to_lowercase().is_in(NO_READING).fill_null(False)


def _tidy(column: pl.Series) -> pl.Series:
    text = trimmed(column).str.to_lowercase().str.replace_many(_TO_ASCII).replace(TRUTH)
    text = text.str.replace(r"^\((.*\d.*)\)$", "-$1").str.replace_all(r"^([+-]?)[$€£¥]\s*|\s*[$€£¥]$", "$1")
    return text.str.replace_all(r"(\d)[\s'\u{2019}_](\d{3})\b", "$1$2").str.replace_all(
        r"(\d)[\s'\u{2019}_](\d{3})\b", "$1$2"
    )


def _reads_with(text: pl.Series, decimal: str) -> pl.Series:
    point, group = _MARKS[decimal], _MARKS["," if decimal == "." else "."]
    return text.str.contains(_PLAIN.format(point)) | text.str.contains(_GROUPED.format(group, point))


def decimal_mark(columns: list[pl.Series]) -> str | None:
    """The decimal mark of one file's columns of text, or None if no cell tells. A cell such as 1,234 fits either."""
    votes = {".": 0, ",": 0}
    for column in columns:
        text = _bare(column.filter(column.str.contains(r"[.,]")).head(5000))
        point, comma = _reads_with(text, "."), _reads_with(text, ",")
        votes["."] += int((point & ~comma).sum())
        votes[","] += int((comma & ~point).sum())
    return None if not any(votes.values()) else "," if votes[","] > votes["."] else "."


def _bare(column: pl.Series) -> pl.Series:
    return _tidy(column).str.replace(r"\s*[^\d.,]*$", "")


def doubtful(column: pl.Series, usual: str | None) -> pl.Series:
    """Which cells fit either decimal mark, and are not plain decimals with the `usual` one."""
    marked = column.str.contains("," if usual else "[.,]").fill_null(False)
    if not marked.any():
        return marked
    text = _bare(column)
    return marked & _reads_with(text, ".") & _reads_with(text, ",")


def parse_numbers(column: pl.Series, decimal: str) -> tuple[pl.Series, pl.Series]:
    """The column as float64 with null for what is missing, and which cells are neither."""
    numbers = column.cast(pl.Float64, strict=False)
    if decimal == "." and numbers.null_count() == column.null_count():
        return numbers.fill_nan(None), numbers.is_null() & False
    others = numbers.is_null() & column.is_not_null()
    if decimal != ".":
        others |= column.str.contains(".", literal=True).fill_null(False)
    if not others.any():
        return numbers.fill_nan(None), others
    places = others.arg_true()
    written, bad = _parse_written(column.gather(places), decimal)
    return numbers.scatter(places, written).fill_nan(None), others.scatter(places, bad)


def _parse_written(column: pl.Series, decimal: str) -> tuple[pl.Series, pl.Series]:
    text = _tidy(column)
    percent = text.str.ends_with("%")
    text = text.str.strip_suffix("%").str.strip_chars()
    fits = (
        _reads_with(text, decimal)
        | ~text.str.contains(r"[.,]")
        | text.str.contains(rf"^[+-]?\d+{_MARKS[decimal]}$")
    )
    text = text.str.replace_all("," if decimal == "." else ".", "", literal=True).str.replace(
        ",", ".", literal=True
    )
    numbers = text.cast(pl.Float64, strict=False).set(~fits.fill_null(False), None).fill_nan(None)
    numbers = (numbers / 100).zip_with(percent.fill_null(False), numbers)
    return numbers.alias(column.name), numbers.is_null() & ~is_missing(column) & ~is_no_reading(column)


def look_numeric(cells: pl.Series) -> pl.Series:
    """Which cells are numbers by either decimal mark. A lone letter is text until its column says otherwise."""
    letter = trimmed(cells).str.contains(r"^[A-Za-z]$").fill_null(False)
    return (parse_numbers(cells, ".")[0].is_not_null() | parse_numbers(cells, ",")[0].is_not_null()) & ~letter
