"""The first format of the database."""

from typing import Any

import django.db.models.deletion
import django.utils.timezone
from django.conf import settings
from django.db import migrations, models

import emubench_server.db.models


def add_desk(apps: Any, schema_editor: Any) -> None:
    apps.get_model("competition", "Desk").objects.create()


class Migration(migrations.Migration):
    initial = True

    dependencies: list[tuple[str, str]] = []

    operations = [
        migrations.CreateModel(
            name="User",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("password", models.CharField(max_length=128, verbose_name="password")),
                (
                    "last_login",
                    models.DateTimeField(blank=True, null=True, verbose_name="last login"),
                ),
                ("name", models.CharField(max_length=100, unique=True)),
                ("key", models.TextField(editable=False, unique=True)),
                ("organiser", models.BooleanField(default=False)),
                ("approved", models.BooleanField(default=True)),
                ("is_active", models.BooleanField(default=True, verbose_name="enabled")),
                ("joined", models.DateTimeField(default=django.utils.timezone.now, editable=False)),
            ],
            options={
                "abstract": False,
            },
        ),
        migrations.CreateModel(
            name="Attempt",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("subject", models.CharField(db_index=True, max_length=64)),
                ("at", models.DateTimeField(db_index=True, default=django.utils.timezone.now)),
            ],
        ),
        migrations.CreateModel(
            name="Desk",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("revision", models.BigIntegerField(default=0)),
                ("pause", models.TextField(blank=True)),
                ("pause_detail", models.TextField(blank=True)),
            ],
        ),
        migrations.CreateModel(
            name="Team",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", models.CharField(max_length=100, unique=True)),
                ("key", models.TextField(editable=False, unique=True)),
                (
                    "invitation",
                    models.CharField(
                        default=emubench_server.db.models.new_invitation, max_length=32, unique=True
                    ),
                ),
                (
                    "deadline",
                    models.DateTimeField(
                        blank=True,
                        help_text="An extension, in UTC. Test scores stay sealed until it ends.",
                        null=True,
                    ),
                ),
                ("last_served", models.DateTimeField(editable=False, null=True)),
            ],
            options={
                "abstract": False,
            },
        ),
        migrations.CreateModel(
            name="Submission",
            fields=[
                (
                    "id",
                    models.CharField(
                        default=emubench_server.db.models.new_id,
                        max_length=32,
                        primary_key=True,
                        serialize=False,
                    ),
                ),
                (
                    "received",
                    models.DateTimeField(db_index=True, help_text="When the upload ended."),
                ),
                ("filename", models.TextField()),
                ("suffix", models.CharField(max_length=16)),
                (
                    "stored_bytes",
                    models.BigIntegerField(help_text="0 once the file has been deleted."),
                ),
                (
                    "task",
                    models.TextField(
                        blank=True, help_text="Empty until the manifest has been read."
                    ),
                ),
                ("environment", models.TextField(blank=True)),
                ("name", models.TextField(blank=True)),
                (
                    "status",
                    models.CharField(
                        choices=[
                            ("queued", "Queued"),
                            ("running", "Running"),
                            ("scored", "Scored"),
                            ("failed", "Failed"),
                            ("cancelled", "Cancelled"),
                        ],
                        db_index=True,
                        default="queued",
                        max_length=16,
                    ),
                ),
                ("charged", models.BooleanField(default=True, verbose_name="uses quota")),
                ("stage", models.TextField(blank=True)),
                ("fraction", models.FloatField(null=True)),
                (
                    "crashes",
                    models.IntegerField(default=0, help_text="How often the scorer died on it."),
                ),
                (
                    "interruptions",
                    models.IntegerField(default=0, help_text="How often the whole server did."),
                ),
                (
                    "faults",
                    models.IntegerField(
                        default=0, help_text="How often it ended without a verdict."
                    ),
                ),
                ("error", models.TextField(blank=True, help_text="What its team may always read.")),
                (
                    "hidden_error",
                    models.TextField(blank=True, help_text="What the model said of hidden data."),
                ),
                (
                    "server_error",
                    models.TextField(blank=True, help_text="For the organiser alone."),
                ),
                ("trial_warnings", models.JSONField(default=list)),
                (
                    "round",
                    models.IntegerField(default=0, help_text="How often it has been rescored."),
                ),
                ("run_id", models.CharField(blank=True, max_length=64, verbose_name="MLflow run")),
                (
                    "board",
                    models.CharField(
                        blank=True, help_text="The rules and data it met.", max_length=16
                    ),
                ),
                ("live_score", models.FloatField(null=True)),
                ("test_score", models.FloatField(null=True)),
                ("picked", models.BooleanField(default=False, verbose_name="picked as a final")),
                ("withdrawn", models.TextField(blank=True, help_text="The reason.")),
                (
                    "user",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="submissions",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
                (
                    "team",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="submissions",
                        to="competition.team",
                    ),
                ),
            ],
        ),
        migrations.AddField(
            model_name="user",
            name="team",
            field=models.ForeignKey(
                blank=True,
                null=True,
                on_delete=django.db.models.deletion.PROTECT,
                related_name="members",
                to="competition.team",
            ),
        ),
        migrations.CreateModel(
            name="Token",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("digest", models.CharField(editable=False, max_length=64, unique=True)),
                ("label", models.CharField(max_length=100)),
                ("created", models.DateTimeField(default=django.utils.timezone.now)),
                (
                    "user",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="tokens",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
        ),
        migrations.RunPython(add_desk, migrations.RunPython.noop),
    ]
