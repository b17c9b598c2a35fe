"""Tells each client where its connection was going before the firewall redirected it."""

import socket
import struct

SO_ORIGINAL_DST = 80
PORT = 15001


def main() -> None:
    server = socket.create_server(("0.0.0.0", PORT))
    while True:
        with server.accept()[0] as client:
            client.recv(4096)
            try:
                original = client.getsockopt(socket.SOL_IP, SO_ORIGINAL_DST, 16)
            except OSError as error:
                client.sendall(str(error).encode())
                continue
            port, address = struct.unpack("!2xH4s8x", original)
            client.sendall(f"{socket.inet_ntoa(address)}:{port} came to {PORT}".encode())


main()
