"""Drives api42lib, unmodified, against the gateway: intra.py BASE_URL CALLER KEY."""

import json
import sys
import tempfile
from pathlib import Path

from api42lib import IntraAPIClient


def main(base: str, caller: str, key: str) -> None:
    """Prints how many users each way of listing them found, and the status of a write."""
    v2 = {"client": caller, "secret": key, "uri": f"{base}/oauth/token", "endpoint": f"{base}/v2", "scopes": "public"}
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder) / "config.yml"
        config.write_text(json.dumps({"intra": {"v2": v2}}))
        client = IntraAPIClient(config_path=str(config), progress_bar=False)
    found = {
        "pages": len(client.pages("users")),
        "threaded": len(client.pages_threaded("users")),
        "whole": len(client.get("users").json()),
        "created": client.post("users", json={"login": "new"}).status_code,
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
