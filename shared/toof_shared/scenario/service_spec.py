"""A node's `service`: an HTTP server that does the node's work."""

import re
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field

from toof_shared.scenario.fields import NotBool, Strict, number

_SOURCES = ("image", "build", "url")
_OF_CONTAINERS = ("port", "path", "cpus", "memory", "command", "environment")


def _matching(pattern: str, expected: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"expected {expected}")
        return text

    return AfterValidator(check)


def _url(text: str) -> str:
    parts = urlsplit(text)
    is_plain = re.fullmatch("[!-~]+", text) and parts.scheme in ("http", "https")
    if not (is_plain and parts.hostname and parts.port != 0 and _is_host_name(parts.hostname)):
        raise ValueError("expected a URL such as http://127.0.0.1:8000/, in ASCII with no spaces")
    if "@" in parts.netloc:
        raise ValueError("a URL cannot hold a user or a password, as the scenario is stored in each record")
    return text


def _is_host_name(host: str) -> bool:
    return all(0 < len(label) < 64 for label in host.removesuffix(".").split("."))


def _as_text(value: Any) -> Any:
    """YAML reads `WORKERS: 4` as a number."""
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


Word = Annotated[str, BeforeValidator(_as_text)]


class ServiceSpec(Strict):
    """A container comes from an `image` or a `build` folder. A server that already runs has a `url`."""

    image: Annotated[str, _matching(r"[!-~]+", "an image's name, such as my/model:1")] | None = None
    build: str | None = None
    url: Annotated[str, AfterValidator(_url)] | None = None
    content_type: Annotated[str, _matching(r"[!-~]([ -~]*[!-~])?", "a type such as image/jpeg")] = (
        "application/octet-stream"
    )
    port: Annotated[int, Field(ge=1, le=65535), NotBool] = 8000
    path: Annotated[str, _matching(r"/[!-~]*", "a path such as /predict, in ASCII with no spaces")] = "/"
    cpus: Annotated[float, number(0.01, 10_000), NotBool] | None = None
    memory: Annotated[Word, _matching(r"(?i)[0-9]+(\.[0-9]+)?[kmg]b?", "a size such as 256m or 2g")] | None = None
    command: list[Word] | None = None
    environment: dict[Annotated[str, _matching(r"[^=\0]+", "a variable's name")], Word] | None = None

    @property
    def sources(self) -> list[str]:
        return [key for key in _SOURCES if getattr(self, key)]

    @property
    def is_container(self) -> bool:
        return bool(self.image or self.build)

    def validation_error(self) -> str:
        """Why these keys do not fit together. Call it once the node's keys have been merged with the defaults."""
        if len(self.sources) != 1:
            return "expected exactly one of `image`, `build` and `url`"
        changed = [key for key in _OF_CONTAINERS if getattr(self, key) != ServiceSpec.model_fields[key].default]
        return f"`{changed[0]}` is for a container, so it cannot go with `url`" if changed and self.url else ""

    def overlaid(self, own: "ServiceSpec") -> "ServiceSpec":
        """A node that names no source of its own changes only some keys of the default service."""
        return own if own.sources else self.model_copy(update={key: getattr(own, key) for key in own.model_fields_set})
