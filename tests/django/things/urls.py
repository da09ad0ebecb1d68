"""Every path of the site."""

from django.urls import include, path
from rest_framework.routers import SimpleRouter

from . import accounts, control, views

router = SimpleRouter()
router.register("pages", views.Pages, basename="pages")
router.register("sized", views.Sized, basename="sized")
router.register("offsets", views.Offsets, basename="offsets")
router.register("cursors", views.Cursors, basename="cursors")

urlpatterns = [
    *router.urls,
    path("me/", views.Me.as_view()),
    path("o/", include("oauth2_provider.urls")),
    path("login/", accounts.log_in),
    path("control/reset/<int:rows>", control.reset),
    path("control/rows", control.rows),
    path("control/delete-before-later-page/<int:row>", control.delete_before_later_page),
]
