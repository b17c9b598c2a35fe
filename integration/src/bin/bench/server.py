"""An HTTP server with a heap of 200 MiB. A request for / reads records all over it."""

import random
import socketserver
from http.server import BaseHTTPRequestHandler

RECORDS = [bytes([n % 255 + 1]) * 1000 for n in range(200_000)]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        rows = random.choices(RECORDS, k=100 if self.path == "/" else 0)
        self.send_response(200)
        self.end_headers()
        self.wfile.write("".join(f"<li>{row[500]}</li>" for row in rows).encode())

    def log_message(self, format: str, *args: object) -> None:
        pass


socketserver.TCPServer(("", 80), Handler).serve_forever()
