"""Finds what the product offers, from the outside, in the form of `released.json`.

Each function gives a table from a subject, such as a command or a topic, to a set of facts about it.
"""

import inspect
import json
import os
import re
from collections import defaultdict

import vsps as package
from tests.support.daemon import two_sites
from tests.support.processes import vsps

# Starts a fact that a caller has to meet. Losing one breaks nobody; gaining one does.
NEEDS = "needs "
_NAMES = {"near": "DC", "cheap": "DC", "city": "CLIENT"}
_JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "string", list: "array", dict: "object"}
_FIXED_LABELS = {"kind", "reason", "cause", "schedule", "call", "result"}


def broken_promises(released, today):
    broken = [f"{subject}: is gone" for subject in released if subject not in today]
    for subject in sorted(released.keys() & today.keys()):
        old, new = set(released[subject]), set(today[subject])
        broken += [f"{subject}: lost {fact}" for fact in sorted(old - new) if not fact.startswith(NEEDS)]
        broken += [f"{subject}: now {fact}" for fact in sorted(new - old) if fact.startswith(NEEDS)]
    return broken


def _help_rows(*command):
    """The cells of each row in the help's panels, and whether the row is marked as required."""
    plain = {name: value for name, value in os.environ.items() if name in ("PATH", "PYTHONPATH")}
    result = vsps(*command, "--help", env=plain | {"COLUMNS": "400", "PYTHONUTF8": "1"}, check=True)
    rows = re.findall(r"^│ (\*?) *(\S.*?) *│$", result.stdout, re.MULTILINE)
    return [(re.split(r" {2,}", text), bool(star)) for star, text in rows]


def commands():
    top = [cells[0] for cells, _ in _help_rows()]
    found = {"vsps": set(top)}
    for command in (name for name in top if not name.startswith("-")):
        facts, position = set(), 0
        for (name, kind, *_), required in _help_rows(command):
            if name.startswith("-"):
                facts.add(name if kind == "<bool>" else f"{name} VALUE")
            else:
                position += 1
                facts.add(name := f"argument {position}")
            if choices := re.fullmatch(r"<(?:list\[)?(.*\|.*?)\]?>", kind):
                facts |= {f"{name}={choice}" for choice in choices[1].split("|")}
            if required:
                facts.add(NEEDS + name)
        found[f"vsps {command}"] = facts
    return found


def config_keys():
    """A section that has several forms is named with its `type` or `model`, as in `routers[]<haproxy>`."""
    schema, found = json.loads(vsps("schema", check=True).stdout), defaultdict(set)

    def walk(node, path):
        # No released config could have a package's type, so that form makes no new demand.
        if node.get("$ref", "").endswith("/FromPackage"):
            return
        if "$ref" in node:
            node = schema["$defs"][node["$ref"].rpartition("/")[2]]
        for option in (*node.get("anyOf", ()), *node.get("oneOf", ())):
            walk(option, path)
        if values := _choices(node):
            found[path] |= {f"={value}" for value in values}
        elif kind := node.get("type"):
            found[path] |= {kind, "integer"} if kind == "number" else {kind}
        for item in (node.get("items"), *node.get("prefixItems", ())):
            if isinstance(item, dict):
                walk(item, f"{path}[]")
        if isinstance(node.get("additionalProperties"), dict):
            walk(node["additionalProperties"], f"{path}.*")
        if keys := node.get("properties"):
            forms = _choices(keys.get("type") or keys.get("model") or {})
            for section in [f"{path}<{form}>" for form in forms] or [path]:
                found[section] |= {NEEDS + key for key in node.get("required", ())}
                for key, child in keys.items():
                    if not (forms and key in ("type", "model")):
                        walk(child, f"{section}.{key}")

    walk(schema, "")
    return {path.removeprefix(".") or "(top)": facts for path, facts in found.items()}


def _choices(node):
    return [node["const"]] if "const" in node else node.get("enum", [])


def _signature(function):
    facts = set()
    for position, parameter in enumerate(inspect.signature(function).parameters.values(), 1):
        name = parameter.name
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if parameter.kind != parameter.KEYWORD_ONLY:
            facts.add(f"{name} at {position}")
        if parameter.kind != parameter.POSITIONAL_ONLY:
            facts.add(f"{name} by name")
        if parameter.default is parameter.empty:
            facts.add(NEEDS + name)
        elif isinstance(parameter.default, int | float | str | None):
            facts.add(f"{name} = {parameter.default!r}")
    return facts


def python_names(folder):
    (folder / "problem.json").write_text(json.dumps(two_sites()))
    problem = package.load_problem(folder / "problem.json")
    plan = package.solve(problem, "joint")
    found = {name: set() for name in package.__all__ if hasattr(package, name)}
    for name in ("load_problem", "solve", "evaluate", "Problem", "Datacenter", "ErlangC", "Pooled", "Profile"):
        found[name] |= _signature(getattr(package, name))
    for name in ("InputError", "SolverError"):
        found[name] |= {f"is a {base.__name__}" for base in getattr(package, name).__mro__[1:-1]}
    models = package.ErlangC(100), package.Pooled(100), package.Profile(((10, 5), (100, 20)))
    for value in (problem, problem.datacenters["near"], plan, package.evaluate(problem, plan), *models):
        found[type(value).__name__] |= {f".{field}" for field in dir(value) if not field.startswith("_")}
    for model in (package.CapacityModel, *map(type, models)):
        for method in ("delay_ms", "capacity_rps"):
            found[f"{model.__name__}.{method}"] = _signature(getattr(model, method))
    found["Plan.to_dict()"] = keys_of(plan.to_dict())
    return found


def keys_of(*values, path=""):
    """The path of every key in JSON values, with its type unless it is null."""
    facts = set()
    for value in values:
        if isinstance(value, dict):
            for key, child in value.items():
                facts |= keys_of(child, path=f"{path}.{_NAMES.get(key, key)}".removeprefix("."))
        elif isinstance(value, list):
            facts |= keys_of(*value, path=f"{path}[]")
        if path:
            facts |= {path} if value is None else {path, f"{path}: {_JSON_TYPES[type(value)]}"}
    return facts


def json_output(folder):
    def run(command, config, *arguments):
        (folder / "c.json").write_text(json.dumps(config))
        return keys_of(json.loads(vsps(command, folder / "c.json", *arguments, "--json").stdout))

    overloaded = two_sites()
    overloaded["clients"][0]["rtt_ms"] = {"near": 500}
    rows = (f"2026-03-02 00:{5 * n:02},{rps}\n" for n, rps in enumerate((100, 300, *[100] * 9)))
    (folder / "trace.csv").write_text("time,city\n" + "".join(rows))
    replayed = {key: value for key, value in two_sites().items() if key not in ("control", "schedule")}
    return {
        "plan": run("plan", two_sites()),
        "plan, redundant": run("plan", two_sites(redundancy=1)),
        "plan, overloaded": run("plan", overloaded),
        "replay": run("replay", replayed, folder / "trace.csv", "--timeline", folder / "timeline.csv"),
        "replay --timeline": {
            f"{column} at {position}"
            for position, column in enumerate((folder / "timeline.csv").read_text().splitlines()[0].split(","), 1)
        },
    }


def topics_out(tap):
    """Only a late subscriber can tell that a message is retained."""
    found = defaultdict(set)
    for topic, body, message in list(tap.heard):
        subject = "/".join(_NAMES.get(level, level) for level in topic.split("/"))
        found[subject] |= keys_of(body) | {f"QoS {message.qos}"} | ({"retained"} if message.retain else set())
    return found


def http_routes(daemon):
    found = {}
    for route in (
        *("/", "/metrics", "/healthz", "/readyz", "/api/plan", "/api/status"),
        *("/api/history?limit=1000", "/api/history?limit=1000&inputs=1", "/api/explain?name=city"),
    ):
        status, body = daemon.get(route)
        is_json = status == 200 and route.startswith("/api/")
        found[route] = {f"HTTP {status}"} | (keys_of(json.loads(body)) if is_json else set())
    return found


def metrics(daemon):
    """The values of `reason` on `vsps_actions_total` and `vsps_holds` are all the action and hold reasons."""
    found = defaultdict(set)
    for sample in daemon.samples():
        fixed = ",".join(f"{key}={value}" for key, value in sorted(sample.labels.items()) if key in _FIXED_LABELS)
        found[sample.name] |= {*sample.labels, fixed} - {""}
    return found
