"""Signs a user in and out with Authlib, unmodified: authlib_sign_in.py GATEWAY CALLER KEY READER READER_KEY.

READER is a caller that may not sign users in.
"""

import json
import sys

from authlib.integrations.requests_client import OAuth2Session, OAuthError

CALLBACK = "http://127.0.0.1/portal"


def browse(url: str) -> str:
    """Plays alice, who is logged in at the vendor. Returns the URL at which the browser comes back."""
    browser = OAuth2Session()
    for _ in range(2):
        step = browser.get(url, allow_redirects=False, withhold_token=True, headers={"X-User": "alice"})
        url = step.headers["Location"]
    return url


def refusal_of(gateway: str, caller: str, key: str) -> str:
    """The error that Authlib raises for a grant, or what it stored in its place."""
    client = OAuth2Session(caller, key, redirect_uri=CALLBACK)
    try:
        return str(client.fetch_token(f"{gateway}/oauth/token", code="invented"))
    except OAuthError as error:
        return str(error.error)


def main(gateway: str, caller: str, key: str, reader: str, reader_key: str) -> None:
    """Prints what each step gave."""
    client = OAuth2Session(caller, key, redirect_uri=CALLBACK)
    url, _ = client.create_authorization_url(f"{gateway}/oauth/authorize")
    client.fetch_token(f"{gateway}/oauth/token", authorization_response=browse(url))
    found = {"signed_in": client.get(f"{gateway}/v2/me").json()["login"]}
    client.refresh_token(f"{gateway}/oauth/token")
    found["refreshed"] = client.get(f"{gateway}/v2/me").json()["login"]
    found["revoked"] = client.revoke_token(f"{gateway}/oauth/revoke").status_code
    found["challenge"] = client.get(f"{gateway}/v2/me").headers["WWW-Authenticate"]
    try:
        client.refresh_token(f"{gateway}/oauth/token")
    except OAuthError as error:
        found["refresh_after"] = error.error
    found["wrong_key"] = refusal_of(gateway, caller, "wrong")
    found["no_rule"] = refusal_of(gateway, reader, reader_key)
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
