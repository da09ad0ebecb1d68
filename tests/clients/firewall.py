"""Drives napalm-asa, unmodified, against the gateway: firewall.py PORT CALLER KEY SESSIONS."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from napalm_asa import ASADriver


def main(port: str, caller: str, key: str, sessions: str) -> None:
    """Prints the length of the ARP table that each session read, while all were logged in."""
    all_open = Barrier(int(sessions), timeout=60)

    def session(_: int) -> int:
        driver = ASADriver("127.0.0.1", caller, key, optional_args={"port": int(port)})
        driver.open()
        all_open.wait()
        table = driver.get_arp_table()
        driver.close()
        return len(table)

    with ThreadPoolExecutor(int(sessions)) as pool:
        print(json.dumps(list(pool.map(session, range(int(sessions))))))


if __name__ == "__main__":
    main(*sys.argv[1:])
