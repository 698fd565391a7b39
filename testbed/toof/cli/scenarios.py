"""`toof scenarios`."""

from typing import Annotated

from typer import Argument

from toof_shared.errors import InputError, suggest


def scenarios(name: Annotated[str | None, Argument(help="Print this one, to start your own from.")] = None) -> None:
    """List the built-in scenarios, or print one."""
    from toof.scenarios import BUILT_IN

    texts = {each: path.read_text(encoding="utf-8") for each, path in BUILT_IN.items()}
    if name is None:
        for each, text in texts.items():
            print(f"{each:10}{text.splitlines()[0].removeprefix('# ').split('. ')[0].rstrip('.')}")
    elif name in texts:
        print(texts[name], end="")
    else:
        raise InputError(f"no built-in scenario {name!r}; {suggest(name, texts)}")
