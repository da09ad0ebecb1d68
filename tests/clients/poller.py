"""Polls a firewall with napalm-asa, unmodified: poller.py PORT USER PASSWORD POLLERS HEADERS."""

import json
import sys

from napalm_asa import ASADriver


def poll(port: str, user: str, password: str, headers: str) -> dict[str, object]:
    """One session, with each getter that the driver has."""
    driver = ASADriver("127.0.0.1", user, password, optional_args={"port": int(port)})
    driver.device.session.headers.update(json.loads(headers))
    driver.open()
    answers = {
        "alive": driver.is_alive(),
        "facts": driver.get_facts(),
        "interfaces": driver.get_interfaces(),
        "addresses": driver.get_interfaces_ip(),
        "arp": driver.get_arp_table(),
        "config": driver.get_config(),
    }
    driver.close()
    return answers


def main(port: str, user: str, password: str, pollers: str, headers: str) -> None:
    """Prints what each poller got."""
    print(json.dumps([poll(port, user, password, headers) for _ in range(int(pollers))]))


if __name__ == "__main__":
    main(*sys.argv[1:])
