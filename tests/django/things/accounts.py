"""The OAuth applications and the users. tests/support/django.rs knows their names and secrets."""

from django.contrib.auth import authenticate, login
from django.contrib.auth.models import User
from django.http import HttpRequest, HttpResponse
from oauth2_provider.models import Application

# Nothing listens here: a test reads the code from the redirect.
CALLBACK = "http://127.0.0.1:1/callback"


def create() -> None:
    for name in ("alice", "bob"):
        User.objects.create_user(name, password=f"{name}-password")
    Application.objects.create(
        client_id="service-id",
        client_secret="service-secret",
        client_type=Application.CLIENT_CONFIDENTIAL,
        authorization_grant_type=Application.GRANT_CLIENT_CREDENTIALS,
    )
    Application.objects.create(
        client_id="sign-in-id",
        client_secret="sign-in-secret",
        client_type=Application.CLIENT_CONFIDENTIAL,
        authorization_grant_type=Application.GRANT_AUTHORIZATION_CODE,
        redirect_uris=CALLBACK,
        skip_authorization=True,
    )


def log_in(request: HttpRequest) -> HttpResponse:
    """Where a user's browser gets its session cookie."""
    user = authenticate(username=request.POST.get("username"), password=request.POST.get("password"))
    if user is None:
        return HttpResponse(status=403)
    login(request, user)
    return HttpResponse(status=204)
