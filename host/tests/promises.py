"""What programs can rely on: Python signatures, commands and flags, and the link's constants.

`python host/tests/promises.py > FILE` lists them for a release; see test_stored.py.
"""

import inspect
from importlib import import_module
from pkgutil import iter_modules

import click

import kinest.instruments
from kinest.cli import main
from kinest_models.chains import CHAINS
from kinest_models.messages import ENUMS


def _signature(name, item):
    yield name
    parameters = inspect.signature(item).parameters.values()
    for place, p in enumerate(parameters):
        yield f"{name} takes {p.name}" + f" at {place}" * (p.kind is not p.KEYWORD_ONLY)


def _commands(path, command):
    yield path
    for parameter in command.params:
        yield from (f"{path} {flag}" for flag in parameter.opts if flag.startswith("-"))
    if isinstance(command, click.Group):
        for name, inner in command.commands.items():
            yield from _commands(f"{path} {name}", inner)


def promises():
    instruments = (
        f"kinest.instruments.{m.name}" for m in iter_modules(kinest.instruments.__path__)
    )
    for module in map(import_module, ["kinest", *instruments]):
        for name in module.__all__:
            item, title = getattr(module, name), f"{module.__name__}.{name}"
            if name in ("InputError", "Health", "ModelWarning"):
                yield title
                continue
            yield from _signature(title, item)
            for method, value in vars(item).items() if inspect.isclass(item) else ():
                if inspect.isfunction(value) and not method.startswith(("_", "model_")):
                    yield from _signature(f"{title}.{method}", value)
    yield from _commands("kinest", main)
    yield from (
        f"link {group} {n} = {v}" for group, names in ENUMS.items() for n, v in names.items()
    )
    for number, (name, chain) in enumerate(CHAINS.items()):
        for part in ("setup", "inputs", "outputs", "statuses"):
            yield " ".join([f"chain {number} {name} {part}:", *getattr(chain, part).names])


if __name__ == "__main__":
    import sys

    sys.stdout.writelines(f"{line}\n" for line in promises())
