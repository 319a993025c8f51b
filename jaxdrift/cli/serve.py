"""jaxdrift serve"""

import contextlib
from pathlib import Path
from typing import Annotated

import typer


def serve(
    states: Annotated[
        list[Path],
        typer.Argument(metavar="STATE...", help="Checkpoints of scan, watch or models.", readable=False),
    ],
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="PORT", help="0 takes a free one.")] = 8050,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    allow_host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Another name that the page is reached by, as behind a proxy. May be repeated.",
        ),
    ] = None,
) -> None:
    """Show checkpoints as a page that follows them as they are saved."""
    from jaxdrift.cli.output import notify
    from jaxdrift.report.page import library
    from jaxdrift.services import web
    from jaxdrift.services.checkpoints import Checkpoints

    checkpoints = Checkpoints(states)
    with web.listening(host, port) as listener:
        if web.is_wide(listener):
            notify(f"the page has no login, so anyone who can reach {host} can read it", "warning")
        library()
        checkpoints.refresh()
        for source in checkpoints.overview()["sources"]:
            if "problem" in source:
                notify(source["problem"], "warning")
        shown = f"[{host.strip('[]')}]" if ":" in host else host
        notify(f"Serving http://{shown}:{listener.getsockname()[1]}/ until Ctrl-C.", None)
        with contextlib.suppress(KeyboardInterrupt):
            web.serve(checkpoints, listener, [host, *(allow_host or ())])
