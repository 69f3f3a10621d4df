"""Signing up and in, and a user's password and tokens."""

from django.contrib import auth, messages
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.http import url_has_allowed_host_and_scheme

from .. import accounts
from ..refusal import Refusal
from .answers import page, page_route


@page_route("GET", "POST", access="anyone")
def login(request: HttpRequest) -> HttpResponse:
    name, back = request.POST.get("name", ""), request.GET.get("next", "")
    if request.method != "POST":
        return page(request, "login.html", name=name, problem="")
    try:
        user = accounts.sign_in(name, request.POST.get("password", ""), request.META["REMOTE_ADDR"])
    except Refusal as refusal:
        status = 400 if refusal.status == 401 else refusal.status
        return page(request, "login.html", status=status, name=name, problem=str(refusal))
    auth.login(request, user)
    if not (back.startswith("/") and url_has_allowed_host_and_scheme(back, allowed_hosts=None)):
        back = "/organiser" if user.organiser else "/team"
    return HttpResponseRedirect(back)


@page_route("GET", "POST", access="anyone")
def signup(request: HttpRequest) -> HttpResponse:
    name, password, code = (request.POST.get(key, "") for key in ("name", "password", "code"))
    if request.method != "POST":
        return page(request, "signup.html", name=name, code=code, problem="")
    try:
        user = accounts.sign_up(name, password, code, request.META["REMOTE_ADDR"])
    except Refusal as refusal:
        problem, status = str(refusal), refusal.status
        return page(request, "signup.html", status=status, name=name, code=code, problem=problem)
    auth.login(request, user)
    return HttpResponseRedirect("/team")


@page_route("POST")
def logout(request: HttpRequest) -> HttpResponse:
    auth.logout(request)
    return HttpResponseRedirect("/")


@page_route("GET", "POST")
def account(request: HttpRequest) -> HttpResponse:
    user, form = request.user, request.POST
    token, problem, status = "", "", 200
    try:
        if form.get("revoke", "").isdecimal():
            user.tokens.filter(id=form["revoke"]).delete()
            messages.success(request, "The token is revoked.")
        elif "label" in form:
            token = accounts.issue_token(user, form["label"])
        elif "password" in form:
            address = request.META["REMOTE_ADDR"]
            accounts.change_password(user, form.get("current", ""), form["password"], address)
            auth.update_session_auth_hash(request, user)
            messages.success(
                request, "The password is set, and your other browsers are signed out."
            )
    except Refusal as refusal:
        problem, status = str(refusal), 400
    tokens = user.tokens.order_by("-id")
    return page(request, "account.html", status=status, tokens=tokens, token=token, problem=problem)
