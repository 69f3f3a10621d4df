"""The tables. They are a stored format: change them only with a new migration."""

import secrets
import unicodedata
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from django.contrib.auth.base_user import AbstractBaseUser
from django.core.exceptions import ValidationError
from django.db import models, transaction
from django.utils import timezone

from .. import state

LONGEST_NAME = 100


def name_key(name: str) -> str:
    """Names that differ only in case, spacing or Unicode form are the same name."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def new_id() -> str:
    return uuid.uuid4().hex


def new_invitation() -> str:
    return secrets.token_hex(8)


class Named(models.Model):
    """A user or a team. The name is free text on one line."""

    name = models.CharField(max_length=LONGEST_NAME, unique=True)
    key = models.TextField(unique=True, editable=False)

    class Meta:
        abstract = True

    def __str__(self) -> str:
        return self.name

    def save(self, *args: Any, **kwargs: Any) -> None:
        self.key = name_key(self.name)
        super().save(*args, **kwargs)

    def clean(self) -> None:
        what = self._meta.verbose_name
        self.name = " ".join(unicodedata.normalize("NFC", self.name).split())
        if not (0 < len(self.name) <= LONGEST_NAME and self.name.isprintable()):
            raise ValidationError(f"Give the {what} a name of 1 to {LONGEST_NAME} characters.")
        if type(self).objects.filter(key=name_key(self.name)).exclude(pk=self.pk).exists():
            raise ValidationError(f"There is already a {what} named '{self.name}'.")


class Team(Named):
    """Who owns submissions, rows and quota."""

    invitation = models.CharField(max_length=32, unique=True, default=new_invitation)
    deadline = models.DateTimeField(
        null=True,
        blank=True,
        help_text="An extension, in UTC. Test scores stay sealed until it ends.",
    )
    last_served = models.DateTimeField(null=True, editable=False)


class User(Named, AbstractBaseUser):
    """A participant or an organiser."""

    team = models.ForeignKey(Team, models.PROTECT, null=True, blank=True, related_name="members")
    organiser = models.BooleanField(default=False)
    approved = models.BooleanField(default=True)
    is_active = models.BooleanField("enabled", default=True)
    joined = models.DateTimeField(default=timezone.now, editable=False)

    USERNAME_FIELD = "name"

    @property
    def is_staff(self) -> bool:
        return self.organiser and self.is_active

    def has_perm(self, permission: str, target: object = None) -> bool:
        return self.is_staff

    def has_module_perms(self, app: str) -> bool:
        return self.is_staff


class Token(models.Model):
    """The hash of a token. Deleting the row revokes it."""

    user = models.ForeignKey(User, models.CASCADE, related_name="tokens")
    digest = models.CharField(max_length=64, unique=True, editable=False)
    label = models.CharField(max_length=LONGEST_NAME)
    created = models.DateTimeField(default=timezone.now)

    def __str__(self) -> str:
        return f"{self.user}: {self.label}"


class Attempt(models.Model):
    """One try at signing in or up, kept for as long as it counts to a rate limit."""

    subject = models.CharField(max_length=64, db_index=True)
    at = models.DateTimeField(default=timezone.now, db_index=True)


class Status(models.TextChoices):
    QUEUED = "queued"
    RUNNING = "running"
    SCORED = "scored"
    FAILED = "failed"
    CANCELLED = "cancelled"


UNFINISHED = (Status.QUEUED, Status.RUNNING)


class Submission(models.Model):
    """An accepted upload, and what became of it."""

    id = models.CharField(primary_key=True, max_length=32, default=new_id)
    team = models.ForeignKey(Team, models.PROTECT, related_name="submissions")
    user = models.ForeignKey(User, models.PROTECT, related_name="submissions")
    received = models.DateTimeField(db_index=True, help_text="When the upload ended.")
    filename = models.TextField()
    suffix = models.CharField(max_length=16)
    stored_bytes = models.BigIntegerField(help_text="0 once the file has been deleted.")
    task = models.TextField(blank=True, help_text="Empty until the manifest has been read.")
    environment = models.TextField(blank=True)
    name = models.TextField(blank=True)

    status = models.CharField(max_length=16, choices=Status, default=Status.QUEUED, db_index=True)
    charged = models.BooleanField("uses quota", default=True)
    stage = models.TextField(blank=True)
    fraction = models.FloatField(null=True)
    crashes = models.IntegerField(default=0, help_text="How often the scorer died on it.")
    interruptions = models.IntegerField(default=0, help_text="How often the whole server did.")
    faults = models.IntegerField(default=0, help_text="How often it ended without a verdict.")

    error = models.TextField(blank=True, help_text="What its team may always read.")
    code = models.CharField(max_length=16, blank=True, help_text="The kind of failure.")
    hidden_error = models.TextField(blank=True, help_text="What the model said of hidden data.")
    server_error = models.TextField(blank=True, help_text="For the organiser alone.")
    trial_warnings = models.JSONField(default=list)

    round = models.IntegerField(default=0, help_text="How often it has been rescored.")
    run_id = models.CharField("MLflow run", max_length=64, blank=True)
    board = models.CharField(max_length=16, blank=True, help_text="The rules and data it met.")
    # Copies of two figures of the result, by which a team's best are found.
    live_score = models.FloatField(null=True)
    test_score = models.FloatField(null=True)
    picked = models.BooleanField("picked as a final", default=False)
    withdrawn = models.TextField(blank=True, help_text="The reason.")

    def __str__(self) -> str:
        return self.name or self.filename

    @property
    def file(self) -> Path:
        return state.folder("uploads") / f"{self.id}{self.suffix}"

    @property
    def log_file(self) -> Path:
        return state.folder("logs") / f"{self.id}.txt"

    def result_id(self, board: str) -> str:
        """The same for every try of one round, so the results store keeps only the first."""
        return uuid.uuid5(uuid.UUID(self.id), f"{self.round} {board}").hex


class Desk(models.Model):
    """The single row through which the processes take turns and tell each other of changes."""

    revision = models.BigIntegerField(default=0)
    pause = models.TextField(blank=True)
    """Why nothing is being scored, for participants. Empty while the scorer works."""
    pause_detail = models.TextField(blank=True)
    """The same for the organiser."""


@contextmanager
def exclusively(*, changes_boards: bool = False) -> Iterator[None]:
    """A transaction that no other runs beside, so what it has counted stays true until it ends."""
    with transaction.atomic():
        Desk.objects.select_for_update().get()
        yield
        if changes_boards:
            Desk.objects.update(revision=models.F("revision") + 1)
