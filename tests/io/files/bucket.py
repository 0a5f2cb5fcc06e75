"""An S3 bucket in a dict, beneath the real s3fs, which remembers what it held before each write."""

import hashlib
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import NamedTuple

import pytest
import s3fs
from botocore.exceptions import ClientError

# No request leaves the process. One that did would go to a port of this machine.
OPTIONS = {"key": "dummy-key", "secret": "dummy-hush", "endpoint_url": "http://127.0.0.1:1"}


class StoredObject(NamedTuple):
    data: bytes
    modified: datetime

    def details(self):
        return {"ETag": f'"{hashlib.sha256(self.data).hexdigest()[:32]}"', "LastModified": self.modified}


class ReplyBody:
    def __init__(self, data):
        self.data = data

    async def read(self):
        return self.data

    def close(self):
        pass


def s3_error(status, code):
    return ClientError({"Error": {"Code": code, "Message": code}, "ResponseMetadata": {"HTTPStatusCode": status}}, "")


class Bucket:
    """Its methods answer the requests of S3 that have their names.

    A writer keeps nothing in a store but its objects. So `before_writes`, which has a copy of the objects from just
    before each write, has every state in which a kill could leave them.
    """

    def __init__(self):
        self.objects = {}
        self.before_writes = []

    def _existing(self, key):
        if key not in self.objects:
            raise s3_error(404, "NoSuchKey")
        return self.objects[key]

    def HeadObject(self, Key, **_):
        stored = self._existing(Key)
        return stored.details() | {"ContentLength": len(stored.data)}

    def GetObject(self, Key, Range="bytes=0-", **_):
        stored = self._existing(Key)
        first, last = Range.removeprefix("bytes=").split("-")
        data = stored.data[int(first) : int(last) + 1 if last else None]
        return stored.details() | {"ContentLength": len(data), "Body": ReplyBody(data)}

    def ListObjectsV2(self, Prefix="", Delimiter="", **_):
        files, folders = [], set()
        for key, stored in sorted(self.objects.items()):
            if not key.startswith(Prefix):
                continue
            rest = key.removeprefix(Prefix)
            if Delimiter and Delimiter in rest:
                folders.add(Prefix + rest.split(Delimiter)[0] + Delimiter)
            else:
                files.append(stored.details() | {"Key": key, "Size": len(stored.data)})
        prefixes = [{"Prefix": folder} for folder in sorted(folders)]
        return {"Contents": files, "CommonPrefixes": prefixes, "KeyCount": len(files) + len(folders)}

    def PutObject(self, Key, Body=b"", IfNoneMatch=None, **_):
        self.before_writes.append(dict(self.objects))
        if IfNoneMatch and Key in self.objects:
            raise s3_error(412, "PreconditionFailed")
        self.objects[Key] = StoredObject(bytes(Body), datetime.now(UTC))
        return self.objects[Key].details()

    def CopyObject(self, Key, CopySource, **_):
        source = CopySource["Key"] if isinstance(CopySource, dict) else CopySource.partition("/")[2]
        return self.PutObject(Key, self._existing(source).data)

    def DeleteObject(self, Key, **_):
        self.before_writes.append(dict(self.objects))
        self.objects.pop(Key, None)
        return {}


@contextmanager
def bucket_in_memory():
    """Yield a `Bucket` that answers every request to S3, and s3fs's view of it."""
    bucket = Bucket()

    async def answer(client, operation, parameters):
        return getattr(bucket, operation)(**parameters)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("aiobotocore.client.AioBaseClient._make_api_call", answer)
        yield bucket, s3fs.S3FileSystem(**OPTIONS, use_listings_cache=False)
