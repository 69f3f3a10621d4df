"""How Django knows this package."""

from django.apps import AppConfig


class CompetitionConfig(AppConfig):
    name = "emubench_server.db"
    label = "competition"
