"""What the current Valkey and Redis add: threads, defragmenting, clusters, and life in a pod.

SERVER names the program, which has its jemalloc linked in.
"""

import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import unittest
from pathlib import Path

import tiered
from servers import KEYS, SERVER, SETTINGS, Redis, batches, loaded, value
from tiered import wait_until

TIER = Path(os.environ["LIBTIER"]).parent / "cli/tier"


def free_ports(count):
    probes = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [str(probe.getsockname()[1]) for probe in probes]
    for probe in probes:
        probe.close()
    return ports


class FeatureTest(unittest.TestCase):
    def untiered_digest(self, keys, version):
        twin = Redis(self, settings={})
        for some in batches(keys):
            twin.pipeline([("SET", key, value(key, version)) for key in some])
        return twin.digest()

    def test_io_threads(self):
        # Valkey would otherwise leave them idle under so light a load.
        eager = ["--io-threads-always-active", "yes"] if "valkey" in SERVER else []
        server = loaded(Redis(self, "--io-threads", "3", *eager))
        server.verify(0)
        server.load(1)
        server.verify(1)
        self.assertGreater(int(server.info("io_threaded_reads_processed")), 0)
        self.assertEqual(server.digest(), self.untiered_digest(range(KEYS), 1))

    def test_lazy_freeing_and_defragmenting(self):
        server = loaded(Redis(self, "--lazyfree-lazy-user-del", "yes", "--hz", "100",
                              "--active-defrag-ignore-bytes", "1mb",
                              "--active-defrag-cycle-min", "50", "--active-defrag-cycle-max", "50"))
        for keys in batches(range(2000)):
            server.ask("RPUSH", "list", *(value(key + 1, 0)[:3000] for key in keys))
        server.wait_until_evicted()
        server.ask("DEL", "list", *(key for key in range(KEYS) if key % 3))
        wait_until(lambda: int(server.info("lazyfreed_objects")), "the list is freed")
        server.ask("CONFIG", "SET", "activedefrag", "yes")
        wait_until(lambda: int(server.info("active_defrag_hits")) > 100, "values are moved")
        self.assertEqual(server.digest(), self.untiered_digest(range(0, KEYS, 3), 0))

    def test_a_sync_through_the_disk_and_one_without(self):
        for diskless, load in ("no", "disabled"), ("yes", "swapdb"):
            port, = free_ports(1)
            primary = loaded(Redis(self, "--bind", "127.0.0.1", "--port", port,
                                   "--repl-diskless-sync", diskless,
                                   "--repl-diskless-sync-delay", "0"))
            replica = Redis(self, "--replicaof", "127.0.0.1", port, "--repl-diskless-load", load)
            wait_until(lambda: replica.info("master_link_status") == "up", "the sync ends")
            replica.wait_until_evicted()
            self.assertEqual(replica.digest(), primary.digest())

    def test_a_cluster_fails_over(self):
        ports = free_ports(6)
        nodes = [Redis(self, "--bind", "127.0.0.1", "--port", ports[at], "--cluster-port",
                       ports[at + 3], "--cluster-enabled", "yes", "--repl-diskless-sync-delay", "0")
                 for at in range(3)]
        first, second, third = nodes
        first.ask("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
        wait_until(lambda: b"state:ok" in first.ask("CLUSTER", "INFO"), "the cluster is up")
        digest, name = loaded(first).digest(), first.ask("CLUSTER", "MYID")
        for node in second, third:
            node.ask("CLUSTER", "MEET", "127.0.0.1", ports[0], ports[3])
            wait_until(lambda: name in node.ask("CLUSTER", "NODES"), "the nodes have met")
            node.ask("CLUSTER", "REPLICATE", name)
        for node in second, third:
            wait_until(lambda: node.info("master_link_status") == "up", "the sync ends")
            node.wait_until_evicted()
        wait_until(lambda: second.ask("CLUSTER", "NODES").count(b"slave") == 2, "all know all")
        os.kill(first.pid, signal.SIGKILL)
        second.ask("CLUSTER", "FAILOVER", "TAKEOVER")
        wait_until(lambda: second.info("role") == "master"
                   and b"state:ok" in second.ask("CLUSTER", "INFO"), "the replica takes over")
        self.assertEqual(second.digest(), digest)
        second.load(1)
        second.ask("SET", "last", 1)
        wait_until(lambda: third.ask("DBSIZE") == b"%d" % (KEYS + 1), "the other one follows")
        self.assertEqual(third.digest(), second.digest())


class PodTest(unittest.TestCase):
    def check(self, profile, mechanism):
        if subprocess.run([os.environ["CONTAINED"], *"default / / /bin/true".split()]).returncode:
            self.skipTest("only root can make the namespaces")
        bundle = Path(self.enterContext(tempfile.TemporaryDirectory()))
        bundle.chmod(0o755)
        shutil.copy(os.environ["LIBTIER"], bundle / "libtier.so")
        settings = [f"TIER_{name.upper()}={text}" for name, text in SETTINGS.items()]
        launcher = [os.environ["CONTAINED"], profile, str(bundle), str(Path(SERVER).parents[1]),
                    "/usr/bin/env", "LD_PRELOAD=/mnt/tier/libtier.so", *settings,
                    f"/mnt/server/bin/{Path(SERVER).name}"]
        server = loaded(Redis(self, "--unixsocket", "socket", settings={}, launcher=launcher))
        self.assertEqual(server.info("process_id"), "1")
        stat = json.loads(subprocess.check_output([TIER, "stat", "--json", str(server.pid)]))
        self.assertEqual(stat["mechanism"], mechanism)
        digest = server.pipeline([("DEBUG", "DIGEST"), ("BGSAVE",)])[0]
        server.load(1)
        wait_until(lambda: server.info("rdb_bgsave_in_progress") == "0", "the save ends")
        server.verify(1)
        restored = Redis(self, settings={}, files=[server.directory / "dump.rdb"])
        self.assertEqual(restored.digest(), digest)
        os.kill(server.pid, signal.SIGTERM)
        self.assertEqual(server.launcher.wait(tiered.PATIENCE_S), 0)

    def test_the_default_profile(self):
        self.check("default", "sigsegv")

    def test_the_profile_with_our_rule(self):
        rule = Path(__file__).parents[2] / "examples/container/userfaultfd.json"
        self.assertEqual(json.loads(rule.read_text())["args"],
                         [{"index": 0, "op": "SCMP_CMP_MASKED_EQ", "value": 1, "valueTwo": 1}])
        self.check("userfaultfd", "sigbus")


if __name__ == "__main__":
    tiered.main()
