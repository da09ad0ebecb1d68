"""The one table."""

from django.db import models


class Thing(models.Model):
    name = models.CharField(max_length=100)
    count = models.IntegerField(default=0)

    class Meta:
        ordering = ("id",)
