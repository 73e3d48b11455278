"""The public interface as plain data. Each `interface.json` is its output for a release."""

import dataclasses
import inspect
import json

import typer

import hybrid_recon
from hybrid_recon.cli.commands import app


def is_required(parameter):
    return parameter.default is parameter.empty and parameter.kind is not parameter.VAR_KEYWORD


def parameters_of(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, "required" if is_required(p) else repr(p.default)]
        for p in parameters
        if not p.name.startswith("_")
    ]


def interface():
    plots = {
        f"plots.{name}": getattr(hybrid_recon.plots, name) for name in hybrid_recon.plots.__all__
    }
    calls, members = {}, {}
    for name, value in (
        {name: getattr(hybrid_recon, name) for name in hybrid_recon.__all__} | plots
    ).items():
        if inspect.isfunction(value) or name in ("Bus", "Branch", "Network", "Solver"):
            calls[name] = parameters_of(value)
        if inspect.isclass(value) and not issubclass(value, Exception):
            own = (
                [item.name for item in dataclasses.fields(value)]
                if dataclasses.is_dataclass(value)
                else []
            )
            members[name] = sorted({one for one in (*dir(value), *own) if not one.startswith("_")})
            methods = (
                one for one in members[name] if inspect.isfunction(getattr(value, one, None))
            )
            calls |= {f"{name}.{one}": parameters_of(getattr(value, one)) for one in methods}
    flags = {
        name: {p.opts[0]: "required" if p.required else repr(p.default) for p in command.params}
        for name, command in typer.main.get_command(app).commands.items()
    }
    return {
        "names": sorted(hybrid_recon.__all__),
        "calls": calls,
        "members": members,
        "flags": flags,
    }


if __name__ == "__main__":
    print(json.dumps(interface()))
