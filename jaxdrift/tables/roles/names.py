"""What a column's name says about it."""

import re

TIME_NAMES = frozenset({"time", "timestamp", "datetime", "date", "ts", "step"})
KEY_NAMES = frozenset({"stream", "series", "key", "name", "metric", "model", "host"})

# These are matched against `words`.
CLOCK = re.compile(
    r"((wall|unix|relative|elapsed|global|train|trainer)[ a-z]* )?(time|timestamp|step|epoch)s?( [mun]?s)?"
    r"|iter(ation)?|runtime|relative|ts"
)
STAMP = re.compile(
    r"(.* )?(timestamp|ts|epoch|date|datetime|at)( [mun]?s)?|(wall|unix|event|start|end) ?time"
)
EPOCH = re.compile(r".*(time|date|clock).*|t")
ID = re.compile(r"(.* )?(id|uuid|guid)|index|idx|row( n[a-z]*)?|unnamed( \d+)?|index level \d+|level 0|seq")
METRIC = re.compile(
    r"(.* )?(metric|measurement|measure|field|variable|series|sensor|tag|channel|kpi|entity)( name| id| key)?"
)
DESCRIPTION = re.compile(r"(.* )?(units?|description|type|help)")
STATUS = re.compile(
    r"is .*|(.* )?(status|state|level|severity|result|outcome|verdict|alert|alarm|anomaly|flag)"
)
PERIOD = re.compile(r"(.* )?(version|build|release|commit|sha|revision|phase|stage|message|msg|note|comment)")
DATE = re.compile(r"(.* )?(date|datetime|datum|fecha)( .*)?")
PLACE_IN_EPOCH = re.compile(r"(mini ?)?batch( .*)?")
PART = re.compile(r"gpu|core|cpu|rank|node|device|worker|shard|sensor|channel|port")
VALUE = re.compile(r"(metric |data )?value")
SCHEDULE = re.compile(r"(.* )?(learning rate|lr)( .*)?")
COUNTER = re.compile(r".*\b(total|count|counter|sum|cumulative|bucket)\b.*")
PLAINLY_COUNTER = re.compile(r".*\b(counter|cumulative|bucket)\b.*|.+ total")  # "pod_count" may be a level


def words(name: str) -> str:
    """ "orderId" and "_Order-ID" as "order id"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower())).replace(
        "time stamp", "timestamp"
    )


def named_like(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.fullmatch(words(name[:200])))
