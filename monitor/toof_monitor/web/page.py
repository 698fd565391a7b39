"""Serves the dashboard. It needs no network: plotly.js comes from the plotly package."""

from importlib.util import find_spec
from pathlib import Path

from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

_FOLDER = Path(__file__).with_name("dashboard")
# plotly.js styles its charts inline.
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'"


def add_page(app: FastAPI) -> None:
    @app.get("/", include_in_schema=False)
    async def index() -> FileResponse:
        return FileResponse(_FOLDER / "index.html", headers={"Content-Security-Policy": _POLICY})

    @app.get("/plotly.min.js", include_in_schema=False)
    async def plotly() -> FileResponse:
        spec = find_spec("plotly")  # Found, not imported, which would cost the monitor memory.
        assert spec and spec.origin
        return FileResponse(Path(spec.origin).parent / "package_data" / "plotly.min.js")

    app.mount("/dashboard", StaticFiles(directory=_FOLDER))
