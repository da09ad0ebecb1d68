"""How a test arranges the table and reads the truth, with no token and no paginator."""

import queue

from django.db import transaction
from django.http import HttpRequest, HttpResponse, JsonResponse

from .models import Thing

_to_delete: queue.SimpleQueue[int] = queue.SimpleQueue()


def _take_pending() -> list[int]:
    ids: list[int] = []
    while True:
        try:
            ids.append(_to_delete.get_nowait())
        except queue.Empty:
            return ids


def reset(request: HttpRequest, rows: int) -> HttpResponse:
    _take_pending()
    with transaction.atomic():
        Thing.objects.all().delete()
        Thing.objects.bulk_create(Thing(id=n, name=f"thing-{n}", count=7 * n) for n in range(1, rows + 1))
    return HttpResponse(status=204)


def rows(request: HttpRequest) -> HttpResponse:
    return JsonResponse(list(Thing.objects.values("id", "name", "count")), safe=False)


def delete_before_later_page(request: HttpRequest, row: int) -> HttpResponse:
    _to_delete.put(row)
    return HttpResponse(status=204)


def before_page(request: HttpRequest) -> None:
    """Carries out the pending deletions, unless the request is for a list's first page."""
    query = request.GET
    if query.get("page", "1") != "1" or query.get("offset", "0") != "0" or "cursor" in query:
        Thing.objects.filter(id__in=_take_pending()).delete()
