"""An HTTP function.

Given --files, it lists what an image needs to run it. Given --time, it prints the
milliseconds that another run takes to load.
"""

import html
import json
import os
import socketserver
import sys
import time
from http.server import BaseHTTPRequestHandler


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        rows = (json.dumps({"path": self.path, "row": row}) for row in range(100))
        body = "".join(f"<li>{html.escape(row)}</li>" for row in rows)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, format: str, *args: object) -> None:
        pass


def files() -> set[str]:
    modules = list(sys.modules.values())
    paths = {getattr(m, key, None) for m in modules for key in ("__file__", "__cached__")}
    return {path for path in paths if path and os.path.isfile(path)} - {__file__}


def time_to_load() -> float:
    start = time.monotonic()
    command = [sys.executable, "-S", __file__, "--load"]
    if os.waitpid(os.posix_spawn(command[0], command, os.environ), 0)[1]:
        sys.exit("the function did not load")
    return 1000 * (time.monotonic() - start)


if sys.argv[1:] == ["--files"]:
    print("\n".join(sorted(files())))
elif sys.argv[1:] == ["--time"]:
    print(time_to_load())
elif sys.argv[1:] == ["--load"]:
    # A server never pays for the interpreter's shutdown.
    os._exit(0)
else:
    socketserver.TCPServer(("", 80), Handler).serve_forever()
