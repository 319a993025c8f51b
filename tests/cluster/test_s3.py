import io
import os

import boto3
import polars as pl
import pytest
from moto.server import ThreadedMotoServer
from polars.testing import assert_frame_equal

import jaxdrift as jd
from tests.cli.conftest import command  # noqa: F401 (a fixture)
from tests.cluster.dask_cluster import LOOPBACK, local_cluster
from tests.models.logs import OPTIONS, log_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ResourceWarning")]
LOG = log_of(["shift", "labels"], 110, 90)


@pytest.fixture(scope="module", autouse=True)
def bucket():
    """A local S3 server. Its endpoint and keys are explicit, and nothing asks for an instance's metadata."""
    server = ThreadedMotoServer(LOOPBACK, 0, verbose=False)
    server.start()
    settings = {
        "AWS_ENDPOINT_URL": f"http://{LOOPBACK}:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": LOOPBACK,
        "no_proxy": LOOPBACK,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        s3 = boto3.Session().client("s3")
        s3.create_bucket(Bucket="team")
        for (model,), rows in LOG.group_by("model"):
            content = io.BytesIO()
            rows.drop("model").write_parquet(content)
            s3.put_object(Bucket="team", Key=f"my log/model={model}/part-0.parquet", Body=content.getvalue())
        for key in ("my log/_SUCCESS", "my log/_temporary/part-1.parquet", "my log 2/part-0.parquet"):
            s3.put_object(Bucket="team", Key=key, Body=b"not a table")
        yield
    server.stop()


def changes(log, **options):
    monitor = jd.ModelMonitor(**OPTIONS)
    monitor.update(log, **options)
    return monitor.changes().sort("stream")


def test_a_folder_with_and_without_a_cluster():
    expected = changes(LOG.sort("model", maintain_order=True))
    assert len(expected) >= 2
    assert_frame_equal(changes("s3://team/my log"), expected, rel_tol=1e-6)
    with local_cluster(1) as client:
        assert_frame_equal(changes("s3://team/my log/", client=client), expected, rel_tol=1e-6)


def test_the_commands(command):  # noqa: F811
    alarms = command("scan --value a --format csv", "s3://team/my log/model=m0/part-0.parquet").rows
    assert alarms.filter(pl.col("change") == "level up").height


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("s3://nobody/log", "NoSuchBucket"),
        ("s3://team/none", "no table in it"),
        ("s3://team/my log 2", "part-0"),
    ],
)
def test_an_address_that_holds_no_table(address, message):
    with pytest.raises(ValueError, match=message):
        changes(address)
