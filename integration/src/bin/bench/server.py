"""An HTTP server with a heap of 200 MiB. A request for / reads records all over it."""

import random
import socketserver
import sys
from http.server import BaseHTTPRequestHandler

COUNT = 200_000
IN_BUFFER = sys.argv[1:] == ["--buffer"]
RECORDS = [] if IN_BUFFER else [bytes([n % 255 + 1]) * 1000 for n in range(COUNT)]
BUFFER = bytearray()
for n in range(COUNT if IN_BUFFER else 0):
    BUFFER += bytes([n % 255 + 1]) * 1000


def read(number: int) -> int:
    return BUFFER[number * 1000 + 500] if IN_BUFFER else RECORDS[number][500]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        rows = random.choices(range(COUNT), k=100 if self.path == "/" else 0)
        self.send_response(200)
        self.end_headers()
        self.wfile.write("".join(f"<li>{read(row)}</li>" for row in rows).encode())

    def log_message(self, format: str, *args: object) -> None:
        pass


socketserver.TCPServer(("", 80), Handler).serve_forever()
