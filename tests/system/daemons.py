"""Varnish and MariaDB, whose many threads have stacks and I/O of their own, under preload."""

import http.client
import http.server
import os
import shutil
import socket
import socketserver
import subprocess
import tempfile
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import tiered
from tiered import anonymous_bytes, text, wait_until

OBJECTS = 600
OBJECT_BYTES = 200_000

ROWS = """
create database test_tier; use test_tier; set max_heap_table_size = 1 << 30;
create table stored(id int primary key, body varchar(900)) engine innodb;
insert into stored select seq, repeat(concat('row ', seq, ' '), 80) from seq_1_to_60000;
"""
DIGEST = """
use test_tier; update stored set body = upper(body) where id % 97 = 0;
select count(*), sum(crc32(body)) from stored; check table stored;
"""


class OriginServer(socketserver.ThreadingUnixStreamServer):
    request_queue_size = OBJECTS  # Varnish does not wait for a full queue


class Origin(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.fetched.append(self.path)
        self.send_response(200)
        self.send_header("Content-Length", OBJECT_BYTES)
        self.send_header("Cache-Control", "max-age=3600")
        self.end_headers()
        self.wfile.write(text(int(self.path[1:]), OBJECT_BYTES))

    def log_message(self, *unused):
        pass


class DaemonsTest(unittest.TestCase):
    def setUp(self):
        self.directory = Path(tempfile.mkdtemp(prefix="libtier-"))
        self.addCleanup(shutil.rmtree, self.directory)
        self.path = str(self.directory / "socket")

    def need(self, program):
        if not shutil.which(program):
            self.skipTest(f"{program} is not installed")

    def connect(self):
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(tiered.PATIENCE_S)
        if connection.connect_ex(self.path) == 0:
            return connection
        connection.close()

    def start(self, command, stderr=None, **settings):
        def listens():
            self.assertIsNone(server.poll(), "the server ended")
            connection = self.connect()
            return connection and not connection.close()

        server = subprocess.Popen(command, env=tiered.environment(**settings), cwd=self.directory,
                                  stdin=subprocess.DEVNULL, stderr=stderr)
        self.addCleanup(server.wait, tiered.PATIENCE_S)
        self.addCleanup(server.terminate)
        wait_until(listens, "the server listens")
        return server

    def fetch(self, number):
        client = http.client.HTTPConnection("localhost")
        client.sock = self.connect()
        client.request("GET", f"/{number}")
        response = client.getresponse()
        body = response.read()
        client.close()
        self.assertEqual(response.status, 200)
        return body == text(number, OBJECT_BYTES)

    def test_varnish(self):
        self.need("varnishd")
        origin = OriginServer(str(self.directory / "origin"), Origin)
        origin.fetched = []
        threading.Thread(target=origin.serve_forever, daemon=True).start()
        self.addCleanup(origin.server_close)
        self.addCleanup(origin.shutdown)
        manager = self.start(["varnishd", "-F", "-j", "none", "-T", "none", "-a", self.path,
                              "-b", origin.server_address, "-n", self.directory / "work",
                              "-s", "malloc,256m"], interval="100ms")
        with ThreadPoolExecutor(8) as clients:
            self.assertTrue(all(clients.map(self.fetch, range(OBJECTS))))
            children = Path(f"/proc/{manager.pid}/task/{manager.pid}/children")
            cache = int(children.read_text())
            wait_until(lambda: anonymous_bytes(cache) < OBJECTS * OBJECT_BYTES * 0.75,
                       "the cache shrinks")
            self.assertTrue(all(clients.map(self.fetch, range(OBJECTS))))
        self.assertEqual(len(origin.fetched), OBJECTS, "the cache lost objects")
        self.assertEqual(int(children.read_text()), cache, "the cache process was restarted")

    def query(self, statements):
        return subprocess.run(["mariadb", "--no-defaults", "--socket", self.path], check=True,
                              input=statements, text=True, stdout=subprocess.PIPE).stdout

    def start_mariadb(self, **settings):
        data = Path(tempfile.mkdtemp(dir=self.directory))
        server = self.start(["mariadbd", "--no-defaults", f"--datadir={data}", "--skip-networking",
                             f"--socket={self.path}", "--skip-grant-tables", "--log-warnings=0",
                             *["--user=root"] * (os.geteuid() == 0)], **settings)
        self.query(ROWS)
        return server

    def test_mariadb(self):
        self.need("mariadbd")
        plain = self.start_mariadb()
        plain_bytes, due = anonymous_bytes(plain.pid), self.query(DIGEST)
        plain.terminate()
        plain.wait(tiered.PATIENCE_S)

        log = self.directory / "errors"
        with log.open("w") as errors:
            server = self.start_mariadb(stderr=errors, interval="100ms")
        # It uses io_uring where it can, and the mprotect engine then stands down with a warning.
        rings = "io_uring" in Path(f"/proc/{server.pid}/maps").read_text()
        if not rings or os.environ["TIER_ENGINE"] == "uffd":
            wait_until(lambda: anonymous_bytes(server.pid) < plain_bytes / 2, "the heap shrinks")
        else:
            self.assertRegex(log.read_text(), "libtier.*io_uring")
        self.assertEqual(self.query(DIGEST), due)


if __name__ == "__main__":
    tiered.main()
