"""List the public interface: every name, with its arguments or attributes."""

import dataclasses
import inspect

import tagmove as tm


def arguments(function):
    return [
        {
            "name": each.name,
            "kind": each.kind.name,
            "default": None if each.default is each.empty else repr(each.default),
        }
        for each in inspect.signature(function).parameters.values()
    ]


def members(prefix, cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for name in sorted({*dir(cls), *fields}):
        if not name.startswith("_"):
            member = getattr(cls, name, None)
            yield f"{prefix}.{name}", arguments(member) if inspect.isroutine(member) else None


def surface():
    """For each dotted name, its arguments; None for what is not called, or is built by the package alone."""
    found = {}
    for module in (tm, tm.datasets, tm.metapopulation, tm.plot, tm.studies, tm.telemetry):
        for name in module.__all__:
            item, dotted = getattr(module, name), f"{module.__name__}.{name}"
            found[dotted] = None
            if inspect.isfunction(item):
                found[dotted] = arguments(item)
            elif inspect.isclass(item) and not issubclass(item, Exception):
                found |= members(dotted, item)
                if item not in (tm.MaximumLikelihood, tm.telemetry.Study, tm.studies.Results):
                    found[dotted] = arguments(item)
    return found
