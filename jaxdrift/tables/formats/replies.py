"""Saved replies of monitoring systems, which hold a list of points for each series, as long tables."""

import json
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.tables.raw import Notes, Raw


def series_name(labels: dict[str, str]) -> str:
    """A Prometheus series as PromQL writes it, with its labels sorted."""
    pairs = [
        f"{name}={json.dumps(labels[name], ensure_ascii=False)}"
        for name in sorted(labels)
        if name != "__name__"
    ]
    name = labels.get("__name__", "")
    return name + "{" + ",".join(pairs) + "}" if pairs or not name else name


def _long(series: list[tuple[str, list[Any], list[Any]]]) -> Raw:
    """From each stream's name, times and values."""
    if any(len(times) != len(values) for _, times, values in series):
        raise ValueError("a series has unequal numbers of times and values")
    columns: dict[str, list[Any]] = {
        "time": [str(time) for _, times, _ in series for time in times],
        "stream": [name for name, times, _ in series for _ in times],
        "value": [None if value is None else str(value) for _, _, values in series for value in values],
    }
    return Raw(
        pl.DataFrame(columns, dict.fromkeys(columns, pl.String)),
        np.arange(len(columns["time"])),
        unit="point",
    )


def _prometheus(reply: dict[str, Any], notes: Notes) -> Raw:
    if reply.get("status") == "error":
        raise ValueError(f"it is an error from Prometheus: {reply.get('error')}")
    for warning in reply.get("warnings", ()):
        notes.add(f"Prometheus warned, so the reply may be partial: {warning}")
    if reply.get("isPartial") is True:
        notes.add("VictoriaMetrics marked the reply as partial")
    series = []
    for each in reply.get("data", reply)["result"]:
        points = each.get("values") or ([each["value"]] if "value" in each else [])
        if not points:
            notes.add("series of native histograms are left out")
        series.append(
            (series_name(each["metric"]), [point[0] for point in points], [point[1] for point in points])
        )
    return _long(series)


def _cloudwatch(reply: dict[str, Any], notes: Notes) -> Raw:
    results = reply["MetricDataResults"]
    if reply.get("NextToken") or any(each.get("StatusCode", "Complete") != "Complete" for each in results):
        notes.add("CloudWatch marked the reply as partial")
    ids = {(each.get("Label"), each["Id"]) for each in results}
    labelled = len({label for label, _ in ids if label}) == len(ids)
    names = [
        each["Label"] if labelled else f"{each['Id']}/{each.get('Label', '')}".rstrip("/") for each in results
    ]
    return _long(
        [(name, each["Timestamps"], each["Values"]) for name, each in zip(names, results, strict=True)]
    )


def _series(each: dict[str, Any]) -> tuple[str, list[Any], list[Any]]:
    """One series of VictoriaMetrics, Graphite or Datadog."""
    if "timestamps" in each:
        return series_name(each["metric"]), each["timestamps"], each["values"]
    if "datapoints" in each:
        return (
            each["target"],
            [point[1] for point in each["datapoints"]],
            [point[0] for point in each["datapoints"]],
        )
    name = each.get("expression") or f"{each['metric']}{{{each.get('scope', '*')}}}"
    return name, [point[0] for point in each["pointlist"]], [point[1] for point in each["pointlist"]]


def reply_rows(value: Any, notes: Notes) -> Raw | None:
    """The rows of a parsed JSON document, or None if it is no such reply."""
    if isinstance(value, dict):
        inner = value["data"] if isinstance(value.get("data"), dict) else value
        if "errorType" in value or "resultType" in inner:
            return _prometheus(value, notes)
        if "MetricDataResults" in value:
            return _cloudwatch(value, notes)
        value = value.get("series")
    first = value[0] if isinstance(value, list) and value and isinstance(value[0], dict) else {}
    if any(isinstance(first.get(key), list) for key in ("timestamps", "datapoints", "pointlist")):
        return _long(list(map(_series, value)))
    return None
