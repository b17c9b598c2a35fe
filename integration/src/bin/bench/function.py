"""An HTTP function. Given --files, it lists what an image needs to run it."""

import html
import json
import os
import socketserver
import sys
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


if sys.argv[1:] == ["--files"]:
    print("\n".join(sorted(files())))
else:
    socketserver.TCPServer(("", 80), Handler).serve_forever()
