"""The public API as plain data: each name with its parameters, and each command with its flags."""

import inspect
import pkgutil

import typer

import emubench
import emubench_baselines
import emubench_leaderboard
from emubench.cli import build_app


def public_objects():
    """Each public name, and each public method of a class among them."""
    from emubench import statistics

    found = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (emubench, statistics, emubench_baselines, emubench_leaderboard)
        for name in module.__all__
    }
    for name, owner in list(found.items()):
        if inspect.isclass(owner):
            for key, member in vars(owner).items():
                if not key.startswith("_") and inspect.isfunction(member):
                    found[f"{name}.{key}"] = member
    return found


def parameters(name):
    """For each parameter of what has this dotted name: its kind, and whether it is required."""
    target = pkgutil.resolve_name(name)
    if not callable(target) or (inspect.isclass(target) and issubclass(target, Exception)):
        return {}
    return {
        key: [parameter.kind.name, parameter.default is parameter.empty]
        for key, parameter in inspect.signature(target).parameters.items()
    }


def commands(command=None, path="emubench"):
    """The flags of each command."""
    command = command or typer.main.get_command(build_app())
    flags = [flag for each in command.params for flag in (*each.opts, *each.secondary_opts)]
    found = {path: [flag for flag in flags if flag.startswith("-")]}
    for name, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{path} {name}")
    return found
