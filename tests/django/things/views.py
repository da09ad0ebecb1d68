"""The same table under each paginator, and the profile of a token's owner."""

from rest_framework import filters, pagination, serializers, views, viewsets
from rest_framework.request import Request
from rest_framework.response import Response

from . import control
from .models import Thing


class ThingSerializer(serializers.ModelSerializer):
    class Meta:
        model = Thing
        fields = ("id", "name", "count")


class Things(viewsets.ModelViewSet):
    queryset = Thing.objects.all()
    serializer_class = ThingSerializer

    def list(self, request: Request) -> Response:
        control.before_page(request)
        return super().list(request)


class Pages(Things):
    class pagination_class(pagination.PageNumberPagination):
        page_size = 20


class Sized(Things):
    filter_backends = (filters.OrderingFilter,)

    class pagination_class(pagination.PageNumberPagination):
        page_size = 20
        page_size_query_param = "page_size"
        max_page_size = 100


class Offsets(Things):
    filter_backends = (filters.OrderingFilter,)

    class pagination_class(pagination.LimitOffsetPagination):
        default_limit = 20
        max_limit = 100


class Cursors(Things):
    class pagination_class(pagination.CursorPagination):
        page_size = 20
        ordering = "id"


class Me(views.APIView):
    def get(self, request: Request) -> Response:
        return Response({"username": request.user.username if request.user else None})
