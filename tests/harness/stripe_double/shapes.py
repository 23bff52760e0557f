"""Checks requests to Stripe and objects from it against the types in Stripe's own Python library.

Stripe generates those from its OpenAPI description. They are read as source, which is faster than importing.
Reads {"objects": [...], "exchanges": [[route, parameters, answer], ...]}, and prints a line for each misfit.
An object may leave fields out, but may have no unknown field, wrong type or value outside its enumeration.
"""

import ast
import functools
import importlib.util
import json
import re
import sys
from pathlib import Path

LIBRARY = Path(importlib.util.find_spec("stripe").origin).parent
PLAIN_TYPES = {"str": str, "int": int, "bool": bool, "float": (int, float)}
# For each route: the module of its parameters, and the class of what it gives or lists.
ROUTES = {
    "POST checkout/sessions": ("checkout/_session_create", "Session"),
    "GET checkout/sessions": ("checkout/_session_list", "Session"),
    "GET checkout/sessions/*": ("checkout/_session_retrieve", "Session"),
    "GET checkout/sessions/*/line_items": ("checkout/_session_line_item_list", "LineItem"),
    "POST billing_portal/sessions": ("billing_portal/_session_create", "PortalSession"),
    "POST subscriptions/*": ("_subscription_update", "Subscription"),
    "DELETE subscriptions/*": ("_subscription_cancel", "Subscription"),
    "POST subscription_schedules/*/release": ("_subscription_schedule_release", "SubscriptionSchedule"),
    "GET invoices/*/lines": ("_invoice_line_item_list", "InvoiceLineItem"),
    "GET core/event_destinations": ("v2/core/_event_destination_list", "EventDestination"),
    "GET tax/settings": ("tax/_settings_retrieve", "Settings"),
}
MODULES = {
    "Session": "checkout/_session",
    "PortalSession": "billing_portal/_session",
    "EventDestination": "v2/core/_event_destination",
    "Settings": "tax/_settings",
}
problems = set()


@functools.cache
def classes_in(module):
    tree = ast.parse((LIBRARY / f"{module}.py").read_text(encoding="utf-8"))
    return [node for node in tree.body if isinstance(node, ast.ClassDef)]


def resource(name):
    return classes_in(MODULES.get(name) or re.sub("([A-Z])", r"_\1", name).lower())[0]


def class_of(kind):
    return "Session" if kind == "checkout.session" else kind.title().replace("_", "")


def fields_of(definition):
    return {node.target.id: node.annotation for node in definition.body if isinstance(node, ast.AnnAssign)}


def alternatives(annotation):
    """Flattens a type to (name, argument) pairs, without the `str` that keeps an enumeration open."""
    if isinstance(annotation, ast.Constant):
        return alternatives(ast.parse(annotation.value, mode="eval").body)
    if isinstance(annotation, ast.BinOp | ast.Tuple):
        parts = annotation.elts if isinstance(annotation, ast.Tuple) else [annotation.left, annotation.right]
        found = [each for part in parts for each in alternatives(part)]
        is_enumeration = any(name == "Literal" and ast.literal_eval(values) for name, values in found)
        return [each for each in found if not (is_enumeration and each[0] == "str")]
    if not isinstance(annotation, ast.Subscript):
        return [(ast.unparse(annotation), None)]
    name = ast.unparse(annotation.value)
    if name in ("Optional", "NotRequired", "Union"):
        return alternatives(annotation.slice)
    if name == "ExpandableField":
        return [("str", None), *alternatives(annotation.slice)]
    return [(name, annotation.slice)]


def is_among(value, literal):
    values = ast.literal_eval(literal)
    return value in (values if isinstance(values, tuple) else [values])


def check_object(value, definition, path):
    fields = fields_of(definition)
    inner = {node.name: node for node in definition.body if isinstance(node, ast.ClassDef)}
    for key, part in value.items():
        if key not in fields:
            problems.add(f"{path}.{key} is no field")
        elif part is not None:
            check_value(part, fields[key], inner, f"{path}.{key}")


def check_value(value, annotation, inner, path):
    for name, argument in alternatives(annotation):
        if name == "Literal":
            if is_among(value, argument):
                return
        elif name in PLAIN_TYPES:
            if isinstance(value, PLAIN_TYPES[name]) and isinstance(value, bool) == (name == "bool"):
                return
        elif name in ("List", "ListObject"):
            items = value["data"] if name == "ListObject" and isinstance(value, dict) else value
            if isinstance(items, list):
                for item in items:
                    check_value(item, argument, inner, f"{path}[]")
                return
        elif isinstance(value, dict):
            if argument is None:
                check_object(value, inner.get(name) or resource(name), path)
            return
    problems.add(f"{path} is {value!r}, not {ast.unparse(annotation)}")


def check_resource(value, name=None):
    name = name or class_of(value["object"])
    check_object(value, resource(name), name)
    if name == "Event":
        changed = value["data"]["object"]
        check_resource(changed)
        check_resource(value["data"].get("previous_attributes") or {}, class_of(changed["object"]))


def fits_parameter(keys, text, annotation, classes):
    for name, argument in alternatives(annotation):
        if name == "Literal":
            fits = not keys and is_among(text, argument)
        elif name in PLAIN_TYPES:
            fits = not keys and re.fullmatch({"int": r"-?\d+", "bool": "true|false"}.get(name, ".*"), text)
        elif name == "List":
            is_index = keys and re.fullmatch(r"\d*", keys[0])
            fits = is_index and fits_parameter(keys[1:], text, argument, classes)
        elif name in classes:
            field = keys and fields_of(classes[name]).get(keys[0])
            fits = field and fits_parameter(keys[1:], text, field, classes)
        else:
            fits = name in ("Dict", "UntypedStripeObject") and len(keys) == 1
        if fits:
            return True
    return False


def is_expandable(path, definition):
    """Only a reference can be expanded, or an optional list."""
    key, _, rest = path.partition(".")
    annotation = fields_of(definition).get(key)
    if annotation is None or not rest:
        return annotation and re.search("ExpandableField|Optional.ListObject", ast.unparse(annotation))
    name = alternatives(annotation)[-1][0]
    inner = {node.name: node for node in definition.body if isinstance(node, ast.ClassDef)}
    return is_expandable(rest, inner.get(name) or resource(name))


def check_exchange(route, parameters, answer):
    pattern = re.sub(r" /v\d/", " ", re.sub(r"/(price|cs|sub|in|inpay|ch|re|du)_[^/]+", "/*", route))
    kind = pattern.split()[1].split("/")[0].removesuffix("s")
    usual = (f"_{kind}_{'retrieve' if pattern.endswith('*') else 'list'}", class_of(kind))
    module, name = ROUTES.get(pattern, usual)
    classes = {node.name: node for node in classes_in(f"params/{module}_params")}
    root = ast.Name(next(iter(classes)))
    for parameter, text in parameters.items():
        keys = parameter.replace("]", "").split("[")
        if not fits_parameter(keys, text, root, classes):
            problems.add(f"{route} takes no {parameter}={text}")
        if keys[0] == "expand" and not is_expandable(text.removeprefix("data."), resource(name)):
            problems.add(f"{route} cannot expand {text}")
    if "error" not in answer:
        for each in answer["data"] if answer["object"] == "list" else [answer]:
            check_resource(each, name)


given = json.load(sys.stdin)
for each in given["objects"]:
    check_resource(each)
for exchange in given["exchanges"]:
    check_exchange(*exchange)
print("\n".join(sorted(problems)), end="")
