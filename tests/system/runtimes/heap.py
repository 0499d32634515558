"""Fills the Python heap, waits for a line, and prints a digest of the heap."""

import gc
import zlib

rows = [{"id": number, "text": f"row {number} " * 20} for number in range(200_000)]
print("ready", flush=True)
input()
gc.collect()
print(zlib.crc32("".join(f"{row['id']}{row['text']}" for row in rows).encode()))
