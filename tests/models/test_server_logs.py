"""The same two features and score, as each kind of server writes them."""

import base64
import datetime
import json

import numpy as np
import pytest

import jaxdrift as jd


def captured(rows, scores, encoding):
    def part(text):
        data = base64.b64encode(text.encode()).decode() if encoding == "BASE64" else text
        return {"observedContentType": "text/csv", "data": data, "encoding": encoding}

    request = "\n".join(",".join(map(str, row)) for row in rows)
    return {
        "captureData": {"endpointInput": part(request), "endpointOutput": part("\n".join(map(str, scores)))}
    }


def tensor(name, rows):
    return {"name": name, "shape": list(np.shape(rows)), "datatype": "FP32", "data": np.ravel(rows).tolist()}


SAGEMAKER = "captureData.endpointInput.data.0", "captureData.endpointOutput.data"
SHAPES = {
    "instances": (lambda rows, p: {"instances": rows, "predictions": p}, "instances.0", "predictions"),
    "named instances": (
        lambda rows, p: {
            "instances": [{"a": a, "b": b} for a, b in rows],
            "predictions": [[1 - x, x] for x in p],
        },
        "instances.a",
        "predictions",
    ),
    "tensors": (
        lambda rows, p: {
            "request": {"inputs": [tensor("x", rows)]},
            "response": {"outputs": [tensor("p", p)]},
        },
        "request.inputs.x.0",
        "response.outputs.p",
    ),
    "a frame as text": (
        lambda rows, p: {
            "request": json.dumps({"dataframe_split": {"columns": ["a", "b"], "data": rows}}),
            "response": json.dumps({"predictions": p}),
        },
        "request.dataframe_split.a",
        "response.predictions",
    ),
    "ndarray": (
        lambda rows, p: {"request": {"data": {"names": ["a", "b"], "ndarray": rows}}, "outputs": p},
        "request.data.a",
        "outputs",
    ),
    "capture": (lambda rows, p: captured(rows, p, "CSV"), *SAGEMAKER),
    "capture in base64": (lambda rows, p: captured(rows, p, "BASE64"), *SAGEMAKER),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_requests_of_any_size_are_unpacked(shape, tmp_path):
    write, feature, score = SHAPES[shape]
    random, lines = np.random.default_rng(0), []
    for number in range(600):
        rows = random.normal(size=(1 + number % 3, 2)) + np.array([9 * (number >= 500), 0])
        time = datetime.datetime(2026, 1, 1) + datetime.timedelta(days=number // 20)
        lines.append(
            json.dumps({"time": time.isoformat()} | write(rows.tolist(), random.random(len(rows)).tolist()))
        )
    (tmp_path / "log.jsonl").write_text("\n".join(lines) + "\n")
    monitor = jd.ModelMonitor(reference=20, score=score)
    assert monitor.update(tmp_path / "log.jsonl")["stream", "began"].rows() == [(feature, 25)]
    assert monitor.counts["rows"] == 1200


def test_what_cannot_be_shared_out_gets_a_note(tmp_path):
    line = {"time": "2026-01-01", "instances": [[1.5, 1], [2.5, 0]], "predictions": [1, 2, 3], "score": 0.3}
    (tmp_path / "log.jsonl").write_text((json.dumps(line) + "\n") * 3)
    monitor = jd.ModelMonitor(score="score", exclude="instances")
    monitor.update(tmp_path / "log.jsonl")
    assert "'predictions' is left out" in " ".join(monitor.notes) and monitor.counts["rows"] == 6
    assert [column.name for column in monitor._state.reader.columns] == ["score"]
