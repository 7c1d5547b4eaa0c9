"""The public functions, classes and methods, with their parameters and defaults."""

import inspect

import pymc_skewt as st


def _parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def surface():
    found = {}
    modules = {"": st} | {f"{n}.": getattr(st, n) for n in ("bayes", "datasets", "plots", "stats")}
    for prefix, module in modules.items():
        for name in getattr(module, "__all__", ["load_ais"]):
            value = getattr(module, name)
            if not callable(value):
                continue
            found[prefix + name] = _parameters(value)
            for member, method in inspect.getmembers(value) if inspect.isclass(value) else ():
                ours = (getattr(method, "__module__", None) or "").startswith("pymc_skewt")
                if ours and inspect.isroutine(method) and not member.startswith("_"):
                    found[f"{prefix}{name}.{member}"] = _parameters(method)
    return found
