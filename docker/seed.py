"""Puts the sample data where jobs/nightly.toml looks for it, on the Compose file's S3 server."""

import os
import sys
from datetime import date

import s3fs

if not os.environ.get("AWS_ENDPOINT_URL"):
    sys.exit("Set AWS_ENDPOINT_URL: this is for a trial server, not for real buckets.")

s3 = s3fs.S3FileSystem()
s3.makedirs("shop", exist_ok=True)
s3.put_file("jobs/sample/ratings.csv", "shop/ratings/part-0.csv")
s3.put_file("jobs/sample/friends.csv", f"shop/friends/{date.today()}/part-0.csv")
