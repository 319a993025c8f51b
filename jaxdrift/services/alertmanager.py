"""An alert in Alertmanager for each of a monitor's incidents."""

import datetime
import hashlib
import re
import time
import zoneinfo
from collections.abc import Mapping, Sequence
from typing import Any, Self

import polars as pl

from jaxdrift._core.durations import SECOND, duration
from jaxdrift._core.text import printable
from jaxdrift.report.summary import described, incident_words, needs_attention
from jaxdrift.services.http import Server

RESOLVE_AFTER = "6h"
RESEND = 60  # seconds; Alertmanager forgets its alerts when it restarts
# Seconds for which an alert fires if its incident was over before it could be sent. Our clock may be behind.
BRIEF = 180
# Alertmanager ignores an end that is in its own future, and so asks for resolves to be repeated for five minutes.
REPEAT, REPEAT_EVERY = 300, 10
LONGEST_LABEL = 200
LISTED = 20  # streams in an alert's description
BATCH = 200
TIMEOUT = 10  # seconds


def _stamp(seconds: float) -> str:
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC).isoformat(timespec="milliseconds")


def _is_owed(alert: dict[str, Any]) -> bool:
    """An alert is sent `until` some time. Once its incident is `over` it is sent again, and has then `ended`."""
    return bool(alert["until"] is None or (alert["over"] and "ended" not in alert))


class Alertmanager:
    """Keeps one alert for each incident of a `Monitor` or a `ModelMonitor`.

    Call `review` after an update, save the monitor if that returns True, and then call `send`. What has been sent and
    what is owed live in the monitor's `metadata`, so they are saved with it. Secrets come from the environment as for
    `Prometheus`, under JAXDRIFT_ALERTMANAGER.

    Args:
        url: Such as "http://localhost:9093", or a list of those in a cluster. Every alert goes to each.
        monitor: Whose incidents to send.
        resolve_after: An alert resolves when its incident has passed, or after this long.
        labels: Added to each new alert's `alertname`, `incident` and `kind` ("sudden" or "drift"), for routing.
        source: What the streams measure, such as a query. It is a label and an annotation, and ends each summary.
        link: The address of the page that shows the monitor. Each alert links to its incident there.

    Attributes:
        unreached: The error of each server that the latest sending did not reach.
    """

    def __init__(
        self,
        url: str | Sequence[str],
        monitor: Any,
        *,
        resolve_after: Any = RESOLVE_AFTER,
        labels: Mapping[str, str] | None = None,
        source: str | None = None,
        link: str | None = None,
    ) -> None:
        if link is not None and not re.fullmatch(r"(?i)https?://[^\s/#][^\s#]*", link):
            raise ValueError(
                f"the link {link!r} is not allowed: give the page's address, such as http://host:8050/"
            )
        self._link = link
        self._monitor, self._lifetime, self._labels = (
            monitor,
            duration("resolve_after", resolve_after) / SECOND,
            dict(labels or {}),
        )
        self._source = source
        for name, value in self._labels.items():
            if not re.fullmatch(r"[a-zA-Z_][a-zA-Z0-9_]*", name) or name == "incident" or not value:
                raise ValueError(
                    f"the label {name}={value} is not allowed: it takes a name like team, and a value"
                )
        if source:  # so that two watchers' incidents of series with the same names stay apart
            digest = hashlib.blake2b(source.encode(errors="replace"), digest_size=4).hexdigest()
            shown = source if len(source) <= LONGEST_LABEL else f"{source[:LONGEST_LABEL]}... {digest}"
            self._labels = {"source": shown} | self._labels
        urls: list[Any] = list(url) if isinstance(url, list | tuple) and url else [url]
        self._servers = [Server("Alertmanager", each, TIMEOUT) for each in dict.fromkeys(urls)]
        self._sent_at = 0.0
        self.unreached: dict[str, Exception] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for server in self._servers:
            server.close()

    @property
    def _alerts(self) -> dict[str, dict[str, Any]]:
        return self._monitor.metadata.get("alertmanager", {}).get("alerts", {})

    @property
    def owed(self) -> int:
        """How many alerts, or ends of alerts, have yet to reach Alertmanager."""
        return sum(map(_is_owed, self._alerts.values()))

    def review(self) -> bool:
        """Bring the alerts up to date with the incidents. Returns whether any began or ended.

        The first review of a monitor takes its incidents for history, and raises alerts only for those that have not
        passed and began within `resolve_after` of now. Where rows have no dates, those that are still open.
        """
        incidents, changes, now = self._monitor.incidents(), self._monitor.changes(), time.time()
        first = "alertmanager" not in self._monitor.metadata
        stored = self._monitor.metadata.setdefault("alertmanager", {"alerts": {}, "known": []})
        alerts, known, number = stored["alerts"], stored["known"], pl.col("incident")
        new = incidents.filter(~number.is_in(known))
        pressing = set(incidents.filter(needs_attention(changes))["incident"])
        if "worse" in changes.columns:  # a model's incident that was over before anyone heard of it
            new = new.filter(number.is_in(pressing))
        if first:
            new = new.filter(
                pl.col("outcome") != "passed", self._is_recent(incidents.schema["began_time"], now)
            )
        new = pl.concat([new, self._escalated(incidents)])
        for incident, kind in new["incident", "kind"].iter_rows():
            labels = {"alertname": "Drift", "kind": kind, **self._labels, "incident": str(incident)}
            alerts[str(incident)] = {"labels": labels, "since": now, "until": None, "over": False}
        changed, stored["known"] = first or len(new) > 0, incidents["incident"].to_list()
        if "worse" in changes.columns:  # one that was for the better may yet gain a change for the worse
            stored["known"] = [each for each in stored["known"] if each in pressing or each in known]
        firing = incidents.filter(number.is_in([int(key) for key in alerts if key.isdecimal()]))
        changes = changes.filter(number.is_in(firing["incident"].implode()))
        rows, own = (
            {str(row["incident"]): row for row in incident_words(firing, changes).to_dicts()},
            changes.partition_by("incident", as_dict=True),
        )
        for key, alert in alerts.items():
            if key in rows and "ended" not in alert:
                alert["annotations"] = _annotations(rows[key], own[rows[key]["incident"],], self._source)
                alert["annotations"] |= {"link": f"{self._link}#incident={key}"} if self._link else {}
            if not alert["over"] and (key not in rows or rows[key]["incident"] not in pressing):
                alert["over"] = changed = True
        return changed

    def _escalated(self, incidents: pl.DataFrame) -> pl.DataFrame:
        """End the drift alerts whose incidents have since become sudden, and return those incidents.

        An alert's labels cannot change, so each needs a new one.
        """
        alerts = self._alerts
        keys = [
            key
            for key, alert in alerts.items()
            if alert["labels"].get("kind") == "drift" and not alert["over"]
        ]
        drifts = [] if "kind" in self._labels else list(map(int, keys))
        escalated = incidents.filter(pl.col("incident").is_in(drifts), kind="sudden")
        for incident in escalated["incident"]:
            alert = alerts.pop(str(incident))
            if alert["until"] is not None:  # it has been sent
                alerts[f"{incident} as drift"] = alert | {"over": True}
        return escalated

    def _is_recent(self, kind: Any, now: float) -> pl.Expr:
        if kind != pl.Datetime:
            return pl.col("outcome") == "open"
        began = pl.col("began_time")
        if kind.time_zone is None:
            zone = self._monitor.options["timezone"]
            now = (
                datetime.datetime.fromtimestamp(now, zone and zoneinfo.ZoneInfo(zone))
                .replace(tzinfo=datetime.UTC)
                .timestamp()
            )
        return began.dt.epoch("s") >= now - self._lifetime

    def send(self) -> bool:
        """Send what is owed, and the firing alerts again if that is due. Returns whether anything owed went out.

        If no server takes them, the first one's error is raised, and everything stays owed. That is a ConnectionError
        if it is down.
        """
        alerts, now, owed = self._alerts, time.time(), self.owed
        for key in [key for key, alert in alerts.items() if (alert["until"] or now) < now]:
            del alerts[key]  # Alertmanager has ended it by itself
        hurried = self.unreached or any("ended" in alert for alert in alerts.values())
        if not alerts or (not owed and now - self._sent_at < (REPEAT_EVERY if hurried else RESEND)):
            return False
        ends = {key: alert.get("ended") or self._end(alert, now) for key, alert in alerts.items()}
        bodies = [
            {name: alert[name] for name in ("labels", "annotations")}
            | {"startsAt": _stamp(alert["since"]), "endsAt": _stamp(ends[key])}
            | ({"generatorURL": alert["annotations"]["link"]} if "link" in alert["annotations"] else {})
            for key, alert in alerts.items()
        ]
        self.unreached = {}
        for server in self._servers:
            try:
                _post(server, bodies)
            except (ConnectionError, ValueError) as error:
                self.unreached[server.url] = error
        if len(self.unreached) == len(self._servers):
            raise next(iter(self.unreached.values()))
        for key, end in ends.items():
            alert = alerts[key]
            alert["until"] = alert["until"] or end
            if alert["over"]:
                alert["ended"] = end
            if alert["over"] and now - end >= REPEAT and not self.unreached:
                del alerts[key]
        self._sent_at = now
        return owed > 0

    def _end(self, alert: dict[str, Any], now: float) -> float:
        """A firing alert carries its last moment, so that it neither lapses nor pages again while we are down.

        One that arrived already resolved would reach nobody.
        """
        if alert["over"]:
            return now + BRIEF if alert["until"] is None else max(now - 1, alert["since"] + 0.001)
        return alert["until"] or now + self._lifetime


def _post(server: Server, alerts: list[dict[str, Any]]) -> None:
    for first in range(0, len(alerts), BATCH):
        status, content = server.post("/api/v2/alerts", json=alerts[first : first + BATCH])
        if status != 200:
            raise ValueError(f"Alertmanager at {server.url} answered {status}: {server.quoted(content)}")


def _when(value: Any) -> str:
    return value.isoformat(" ", "seconds") if isinstance(value, datetime.datetime) else f"{value:.10g}"


def _annotations(incident: dict[str, Any], changes: pl.DataFrame, source: str | None) -> dict[str, str]:
    largest = changes.sort(
        [pl.col("outcome") != "passed", "size"], descending=True, nulls_last=True, maintain_order=True
    )
    lines = [
        printable(f"{row['stream'][:300]}: {described(row)}, from {_when(row['began_time'])}")
        + ("" if row["size"] is None else f", size {min(row['size'], 999):.3g}")
        for row in largest.head(LISTED).to_dicts()
    ]
    where = incident["examples"][0][:300] if incident["streams"] == "1" else f"{incident['streams']} streams"
    summary = f"{where}: {incident['change']}"
    if incident["streams"] != "1" and ("description" in changes.columns or incident["common"]):
        summary = f"{incident['change']} ({where})"  # it already begins with where it is
    annotations = {
        "summary": printable(summary + (f", in {source[:300]}" if source else "")),
        "description": "\n".join(lines + [f"and {len(changes) - LISTED:,} more"] * (len(changes) > LISTED)),
        "streams": str(changes["stream"].n_unique()),
        "began": _when(incident["began_time"]),
        "outcome": incident["outcome"],
        "size": None if incident["size"] is None else f"{min(incident['size'], 999):.3g}",
        "source": source,
        "fault": ", ".join(changes.get_column("fault", default=pl.Series([])).drop_nulls().unique().sort()),
    }
    return {name: text for name, text in annotations.items() if text}
