"""The generators of Python, glibc and OpenSSL, after a snapshot."""

import ctypes
import os
import random
import secrets
import signal
import ssl
import uuid
from pathlib import Path

LIBC = ctypes.CDLL(None)


def getrandom() -> bytes:
    buffer = ctypes.create_string_buffer(16)
    LIBC.getrandom(buffer, 16, 0)
    return buffer.raw


def numbers() -> dict[str, object]:
    return {
        "getrandom()": getrandom(),
        "arc4random()": LIBC.arc4random(),
        "os.urandom": os.urandom(16),
        "secrets": secrets.token_hex(),
        "uuid.uuid4": uuid.uuid4(),
        "random": random.getrandbits(128),
        "RAND_bytes": ssl.RAND_bytes(16),
    }


numbers()
start = Path("/dev/checkpoint").read_text().strip()
found = numbers()
found["start"] = start
random.seed()
ssl.RAND_add(os.urandom(32), 32)
found["reseeded random"] = random.getrandbits(128)
found["reseeded RAND_bytes"] = ssl.RAND_bytes(16)
Path("/tmp/new").write_text("".join(f"{name}\t{value}\n" for name, value in found.items()))
os.rename("/tmp/new", "/tmp/numbers")
signal.pause()
