"""Turns pydantic's errors into messages that name the key and what was expected."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from toof_shared.errors import InputError, suggest

M = TypeVar("M", bound=BaseModel)


def validate(model: type[M], data: Any, source: str = "") -> M:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        prefix = f"{source}: " if source else ""
        raise InputError("\n".join(prefix + line for line in explain(model, error.errors()))) from None


def explain(model: type[BaseModel], problems: Sequence[Mapping[str, Any]]) -> list[str]:
    lines = []
    for problem in problems[:10]:
        # Tags of unions are written <so>; the user never typed them.
        path = [str(part) for part in problem["loc"] if not str(part).startswith(("<", "[key]"))]
        if problem["type"] == "extra_forbidden":
            text = "unknown key; " + suggest(path[-1], _keys_at(model, path[:-1]))
        elif problem["type"] == "missing":
            text = "missing"
        elif problem["type"] in ("model_type", "dict_type", "model_attributes_type"):
            text = f"expected keys and values, got {problem['input']!r:.60}"
        else:
            text = problem["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
            if not isinstance(problem["input"], dict):
                text += f", got {problem['input']!r:.60}"
        lines.append(f"{'.'.join(path)}: {text}" if path else text)
    return lines


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def _keys_at(model: type[BaseModel], path: list[str]) -> list[str]:
    models = [model]
    named = False  # Whether this part of the path is a name or an index, not a field.
    for part in path:
        fields = [] if named else [m.model_fields[part] for m in models if part in m.model_fields]
        named = any(getattr(field.annotation, "__origin__", None) in (dict, list) for field in fields)
        if fields:
            models = [inner for field in fields for inner in _models_in(field.annotation)]
    return list(dict.fromkeys(field.alias or name for m in models for name, field in m.model_fields.items()))
