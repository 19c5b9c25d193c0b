"""From raw tables to the schema, with pydantic's errors reworded, and back to plain values."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from tdbem_mpi.casefile import schema
from tdbem_mpi.runtime.messages import BadKeyError, brief, suggest

CALLABLE = "<python callable>"
_SYNONYMS = {  # what users of other programs type, where spelling alone gives no hint
    "e": "young",
    "youngs_modulus": "young",
    "nu": "poisson",
    "rho": "density",
    "dt": "step",
    "t": "end",
    "duration": "end",
    "force": "traction",
    "gap": "clearance",
    "mu": "coulomb",
    "side": "on",
    "type": "shape",
    "amplitude": "stress",
}


def dotted(path: Sequence[str | int]) -> str:
    parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
    return "".join(parts).removeprefix(".")


def listed(vector: Sequence[Any]) -> str:
    """A validated vector, about as it was typed."""
    parts = (f"{part:.9g}" if isinstance(part, float) else "..." for part in vector[:6])
    return f"[{', '.join(parts)}{', ...' * (len(vector) > 6)}]"


def _tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, schema.Table):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables_in(argument)


def _keys_at(table: type[BaseModel], path: Sequence[str | int]) -> list[str]:
    """The keys that the table at `path` may hold."""
    parts = iter(path)
    for part in parts:
        if isinstance(part, str):
            table = next(_tables_in(table.model_fields[part].annotation), schema.Series)
            if part in ("bodies", "where"):
                next(parts, None)
    return [info.alias or key for key, info in table.model_fields.items() if key != "sha256"]


def _unknown_key(root: type[BaseModel], path: Sequence[str | int]) -> str:
    word = str(path[-1])
    keys = _keys_at(root, path[:-1])
    if root is schema.SeveralBodies and len(path) == 1 and word in schema.Body.model_fields:
        return f"with [bodies], each body has its own. Move it to [bodies.NAME.{word}]."
    if len(path) == 1 and root is schema.OneBody:
        keys.append("bodies")
    meant = _SYNONYMS.get(word, word)
    return f"unknown key. {suggest(meant if meant in keys else word, keys)}"


def _explain(root: type[BaseModel], error: Mapping[str, Any]) -> str:
    kind = error["type"]
    path = error["loc"]
    value = error["input"]
    if kind == "extra_forbidden":
        return _unknown_key(root, path)
    if kind == "missing":
        return "this key is missing. Add it."
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if kind == "literal_error":
        return f"found {brief(value)}. " + suggest(
            brief(value).strip("'"), error["ctx"]["expected"].split("'")[1::2]
        )
    if kind == "model_type":
        return f"found {brief(value)}. Give a table with keys from: {_listing(root, path)}."
    if kind == "dict_type":
        return f"found {brief(value)}. Give tables such as [bodies.NAME.material]."
    return f"found {brief(value)}. {error['msg']}."


def _listing(root: type[BaseModel], path: Sequence[str | int]) -> str:
    return ", ".join(_keys_at(root, path))


def validate(tables: dict[str, Any]) -> schema.OneBody | schema.SeveralBodies:
    root = schema.SeveralBodies if "bodies" in tables else schema.OneBody
    try:
        return root.model_validate(tables)
    except ValidationError as failure:
        # A misspelt key is also a missing one, and the misspelling is the better clue.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise BadKeyError(dotted(error["loc"]), _explain(root, error)) from None


def keys_of(table: BaseModel) -> dict[str, Any]:
    """The values by the keys of the file, where `from` has no underscore."""
    return {key.removesuffix("_"): value for key, value in vars(table).items()}


def to_document(tables: BaseModel) -> dict[str, Any]:
    """Plain JSON values, without the keys that are not set."""
    marks: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, float | int | str):
            return value
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if callable(value):
            marks["callables"] = True
            return CALLABLE
        items = value if isinstance(value, dict) else keys_of(value)
        return {key: plain(item) for key, item in items.items() if item is not None}

    return {**plain(tables), **marks}
