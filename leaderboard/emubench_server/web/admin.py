"""The organiser's tables of users, teams, tokens and submissions, on Django's admin."""

from collections.abc import Callable
from typing import Any
from urllib.parse import urlencode

from django.contrib import admin, messages
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.html import format_html

from .. import accounts, actions, standings
from ..db.models import Submission, Team, Token, User, exclusively
from ..refusal import Refusal
from .answers import refused


class _Site(admin.AdminSite):
    site_title = "emubench"
    enable_nav_sidebar = False
    index_title = "Tables"
    site_url = "/organiser"

    def login(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        """There is one way to sign in, and it has the rate limit."""
        if request.user.is_authenticated:
            return refused(request, Refusal(403, "This is for the organiser."))
        back = request.GET.get("next", "/organiser")
        return HttpResponseRedirect(f"/login?{urlencode({'next': back})}")

    def password_change(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        return HttpResponseRedirect("/account")


site = _Site(name="admin")


class _Table(admin.ModelAdmin):
    def has_add_permission(self, request: HttpRequest) -> bool:
        return False


@admin.register(User, site=site)
class _Users(_Table):
    list_display = ("name", "team", "approved", "is_active", "organiser", "joined")
    list_filter = ("approved", "is_active", "organiser")
    list_select_related = ("team",)
    search_fields = ("name", "team__name")
    fields = ("name", "team", "approved", "is_active", "organiser")
    actions = ("approve", "disable", "enable", "new_token")

    @admin.action(description="Approve")
    def approve(self, request: HttpRequest, users: QuerySet) -> None:
        self.message_user(request, f"Approved: {users.update(approved=True)}.")

    @admin.action(description="Disable")
    def disable(self, request: HttpRequest, users: QuerySet) -> None:
        others = users.exclude(pk=request.user.pk)
        self.message_user(request, f"Disabled: {others.update(is_active=False)}.")

    @admin.action(description="Enable")
    def enable(self, request: HttpRequest, users: QuerySet) -> None:
        self.message_user(request, f"Enabled: {users.update(is_active=True)}.")

    @admin.action(description="Issue a token, as for a forgotten password")
    def new_token(self, request: HttpRequest, users: QuerySet) -> HttpResponse:
        lines = [f"{user}\t{accounts.issue_token(user, 'From the organiser')}\n" for user in users]
        return HttpResponse("".join(lines), content_type="text/plain; charset=utf-8")


@admin.register(Team, site=site)
class _Teams(admin.ModelAdmin):
    list_display = ("name", "member_names", "deadline")
    search_fields = ("name", "members__name")
    fields = ("name", "deadline", "invitation")

    def get_queryset(self, request: HttpRequest) -> QuerySet:
        return super().get_queryset(request).prefetch_related("members")

    @admin.display(description="Members")
    def member_names(self, team: Team) -> str:
        return ", ".join(member.name for member in team.members.all())

    def save_model(self, request: HttpRequest, team: Team, form: Any, change: bool) -> None:
        with exclusively(changes_boards=True):
            team.save()


@admin.register(Token, site=site)
class _Tokens(_Table):
    list_display = ("user", "label", "created")
    search_fields = ("user__name", "label")

    def has_change_permission(self, request: HttpRequest, token: Token | None = None) -> bool:
        return False


class _Outdated(admin.SimpleListFilter):
    title, parameter_name = "rules and data", "outdated"

    def lookups(self, request: HttpRequest, table: admin.ModelAdmin) -> list[tuple[str, str]]:
        return [("1", "Scored under earlier ones")]

    def queryset(self, request: HttpRequest, submissions: QuerySet) -> QuerySet:
        return submissions & standings.outdated() if self.value() else submissions


def _for_each(action: Callable[[User, Submission], None], done: str) -> Callable[..., None]:
    @admin.action(description=action.__name__.capitalize())
    def apply(table: admin.ModelAdmin, request: HttpRequest, submissions: QuerySet) -> None:
        refusals = []
        chosen = list(submissions)
        for submission in chosen:
            try:
                action(request.user, submission)
            except Refusal as refusal:
                refusals.append(str(refusal))
        table.message_user(request, f"{done}: {len(chosen) - len(refusals)}.")
        if refusals:
            summary = f"Left as they were: {len(refusals)}. {refusals[0]}"
            table.message_user(request, summary, messages.WARNING)

    apply.__name__ = action.__name__
    return apply


@admin.register(Submission, site=site)
class _Submissions(_Table):
    list_display = (
        *("entry", "team", "status", "live_score", "test_score", "received", "task"),
        *("charged", "picked", "withdrawn"),
    )
    list_display_links = None
    list_filter = ("status", "task", "picked", _Outdated)
    list_select_related = ("team",)
    search_fields = ("id", "run_id", "name", "filename", "team__name")
    ordering = ("-received",)
    actions = (
        _for_each(actions.cancel, "Cancelled"),
        _for_each(actions.rescore, "Queued again"),
        _for_each(actions.withdraw, "Withdrawn"),
    )

    @admin.display(description="Entry", ordering="name")
    def entry(self, submission: Submission) -> str:
        return format_html('<a href="/submissions/{}">{}</a>', submission.id, submission)

    def has_change_permission(self, request: HttpRequest, row: Submission | None = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, row: Submission | None = None) -> bool:
        return False
