"""What a live monitor and `toof view` have in common: the form of errors, and the page."""

from importlib.metadata import version

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse

from toof_monitor.live.requests import Refusal
from toof_monitor.web.page import add_page
from toof_shared.scenario.injection import Injection
from toof_shared.scenario.validation import explain


def base_app() -> FastAPI:
    """Its handlers must be coroutines, so that they share one thread and need no locks."""
    # FastAPI's own documentation pages load scripts from a CDN; /openapi.json stays.
    app = FastAPI(title="TOOF monitor", version=version("toof"), docs_url=None, redoc_url=None)

    @app.exception_handler(Refusal)
    async def refused(_: Request, refusal: Refusal) -> JSONResponse:
        return JSONResponse({"detail": str(refusal), **refusal.nodes}, refusal.status)

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> JSONResponse:
        if isinstance(error.body, bytes):
            return JSONResponse({"detail": "expected JSON, with the header Content-Type: application/json"}, 422)
        model = request.scope["route"].endpoint.__annotations__.get("body", Injection)
        problems = [{**problem, "loc": problem["loc"][1:]} for problem in error.errors()]
        return JSONResponse({"detail": "; ".join(explain(model, problems))}, 422)

    @app.get("/healthz")
    async def health() -> dict[str, bool]:
        """Answers whenever the monitor is up."""
        return {"ok": True}

    add_page(app)
    return app
