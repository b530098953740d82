"""The command `view`: a stored result on a local server."""

import asyncio
import contextlib
import json
import os
import sys
import threading
import webbrowser

from demcompare.catalogue.loading import load
from demcompare.lifecycle import public
from demcompare.viewer.options import ViewOptions
from demcompare.viewer.server import Server
from demcompare.viewer.viewing import Viewing
from demcompare.workflows import part_of, workflows


def viewing_of(folder: str | os.PathLike[str]) -> Viewing:
    result = load(folder)
    part_of(result.command, "report")
    return Viewing(result, workflows()[result.command].options)


@public(ViewOptions, warns=False)
def view(options: ViewOptions) -> None:
    """Serve a result until the process is interrupted."""
    server = Server(lambda: viewing_of(options.folder), options.port or 0)
    in_words = f"Ctrl+C ends the viewer. Open {server.address}"
    print(json.dumps({"address": server.address}) if options.as_json else in_words, flush=True)
    # Without a screen, a text browser would take the terminal over.
    has_screen = sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
    if options.browser and has_screen:
        threading.Thread(target=webbrowser.open, args=(server.address,), daemon=True).start()
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(server.serve())
