"""Parquet files and folders at s3:// addresses. boto3 finds the keys and lists the files, and polars reads them."""

import dataclasses
import functools
import os
import re
from pathlib import Path, PurePosixPath
from typing import Any

import polars as pl

_ADDRESS = re.compile(r"s3a?:/+(.*)", re.DOTALL)  # a Path keeps only one of the slashes
_SETTINGS = "AWS_", "BOTO_"


@functools.lru_cache(1)
def _connection(environment: tuple[Any, ...]) -> tuple[Any, Any]:
    try:
        import boto3
    except ImportError:
        raise ValueError("an s3:// address needs boto3: pip install 'jaxdrift[s3]'") from None
    session = boto3.Session()
    return session, session.client("s3")


def _connected() -> tuple[Any, Any]:
    return _connection(tuple(sorted(item for item in os.environ.items() if item[0].startswith(_SETTINGS))))


@dataclasses.dataclass(frozen=True)
class S3Path:
    """As much of a `Path` as the readers use."""

    place: PurePosixPath  # the bucket, then the key
    file: bool = False

    def __str__(self) -> str:
        return f"s3://{self.place}"

    @property
    def name(self) -> str:
        return self.place.name

    @property
    def parents(self) -> list["S3Path"]:
        return [S3Path(parent) for parent in self.place.parents]

    def is_file(self) -> bool:
        return self.file

    def is_dir(self) -> bool:
        return not self.file

    def resolve(self) -> "S3Path":
        return self

    absolute = resolve

    def listed(self, most: int, inside: bool = True) -> list["S3Path"]:
        """Up to `most` of the objects `inside` this folder, or else of those whose keys begin like its own."""
        client = None
        bucket, *key = self.place.parts or ("",)
        prefix = "/".join(key) + "/" * (inside and bool(key))
        try:
            client = _connected()[1]
            pages = client.get_paginator("list_objects_v2").paginate(
                Bucket=bucket, Prefix=prefix, PaginationConfig={"MaxItems": most, "PageSize": min(most, 1000)}
            )
            keys = [each["Key"] for page in pages for each in page.get("Contents", ())]
        except Exception as error:
            if not type(error).__module__.startswith("botocore"):
                raise
            unreached = any("ConnectionError" in kind.__name__ for kind in type(error).__mro__)
            raise (ConnectionError if unreached else ValueError)(f"{self}: {error}") from None
        return [S3Path(PurePosixPath(bucket, key), file=True) for key in keys if not key.endswith("/")]

    def scan(self) -> pl.LazyFrame:
        session, client = _connected()
        keys = session.get_credentials()
        if keys is None:
            raise ValueError(f"{self}: no AWS credentials were found")
        keys = keys.get_frozen_credentials()
        options = {
            "aws_access_key_id": keys.access_key,
            "aws_secret_access_key": keys.secret_key,
            "aws_session_token": keys.token,
            "aws_region": session.region_name or "us-east-1",
            "aws_endpoint_url": client.meta.endpoint_url,
        }
        return pl.scan_parquet(
            str(self),
            glob=False,
            hive_partitioning=False,
            credential_provider=None,
            storage_options={name: value for name, value in options.items() if value},
        )


Location = Path | S3Path


def located(path: Any) -> Location:
    """A user's path or address."""
    if isinstance(path, S3Path):
        return path
    found = _ADDRESS.fullmatch(os.fspath(path))
    if found is None:
        return Path(path)
    folder = S3Path(PurePosixPath(found[1]))
    return next((each for each in folder.listed(1, inside=False) if each.place == folder.place), folder)
