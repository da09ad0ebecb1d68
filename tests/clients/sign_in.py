"""Signs users in with requests-oauthlib, unmodified, through the gateway: sign_in.py GATEWAY SITE CALLER KEY.

The application knows only the gateway's URL and its caller's name and key. SITE is for the user's browser.
"""

import json
import os
import sys

from requests_oauthlib import OAuth2Session

CALLBACK = "http://127.0.0.1:1/callback"


def browse(site: str, user: str, url: str) -> str:
    """Plays the user, who is logged in at the site. Returns the URL at which the browser comes back."""
    browser = OAuth2Session()
    browser.post(f"{site}/login/", data={"username": user, "password": f"{user}-password"}).raise_for_status()
    at_site = browser.get(url, allow_redirects=False, headers={"Sec-Fetch-Site": "cross-site"})
    return str(browser.get(at_site.headers["Location"], allow_redirects=False).headers["Location"])


def main(gateway: str, site: str, caller: str, key: str) -> None:
    """Prints, for each user, who the site took them for before and after a refresh, and their last tokens."""
    # The library refuses plain HTTP otherwise, even on loopback.
    os.environ["OAUTHLIB_INSECURE_TRANSPORT"] = "1"
    found = {}
    for user in ("alice", "bob"):
        client = OAuth2Session(caller, redirect_uri=CALLBACK, scope=["read", "write"], pkce="S256")
        url, _ = client.authorization_url(f"{gateway}/o/authorize/")
        client.fetch_token(f"{gateway}/o/token/", authorization_response=browse(site, user, url), client_secret=key)
        first = client.get(f"{gateway}/me/").json()["username"]
        replaced = client.token["access_token"]
        client.refresh_token(f"{gateway}/o/token/", client_id=caller, client_secret=key)
        again = client.get(f"{gateway}/me/").json()["username"]
        found[user] = {"seen_as": [first, again], "replaced": replaced, **client.token}
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
