import numpy as np
from prometheus_client.parser import text_string_to_metric_families

import jaxdrift as jd
from jaxdrift.services.metrics import MOST_STREAMS, Metrics
from tests.services.servers import free_port, get


def test_the_page_is_capped_and_counts_every_alarm():
    values, monitor, port = np.zeros((400, 1000)), jd.Monitor(jd.PageHinkley(), None), free_port()
    values[200:, 100:400], values[200:, -1] = 5, np.nan
    alarms, metrics = monitor.update(values), Metrics("127.0.0.1", port)
    metrics.publish(monitor.status(), monitor.incidents())
    samples = [
        each
        for family in text_string_to_metric_families(get(f"http://127.0.0.1:{port}").text)
        for each in family.samples
    ]
    metrics.server.shutdown(), metrics.server.server_close()
    totals = {sample.name: sample.value for sample in samples if not sample.labels}
    assert (
        totals["jaxdrift_fleet_alarms_total"] == len(alarms) == 301 and len(samples) < 5 * MOST_STREAMS + 30
    )
    assert sum(sample.value for sample in samples if sample.name == "jaxdrift_incidents") == len(
        monitor.incidents()
    )
