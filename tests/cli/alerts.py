"""The Prometheus output for a whole machine, and the alert rules that read it."""

import os
import re
import shutil
import subprocess
from pathlib import Path

from common import SOURCE, Case, main, run, tier

RULES = SOURCE / "examples/prometheus"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")


class Alerts(Case):
    def promtool(self):
        found = shutil.which("promtool") or shutil.which(CACHE / "libtier/servers/promtool")
        if not found:
            self.skipTest("promtool is not installed")
        return found

    def fleet(self):
        """Other tests may be running, so these two have a name of their own."""
        name = f"fleet{os.getpid()}"
        for _ in range(2):
            self.tiered(f"name={name}")
        return name, tier("stat", "--prometheus").stdout

    def test_labels_outlast_a_restart(self):
        name, text = self.fleet()
        self.assertNotIn("pid=", text)
        self.assertEqual(re.findall(rf'^libtier_managed_bytes{{number="(\d)",unit="[^"]*",'
                                    rf'process="{name}"}} [1-9]', text, re.MULTILINE), ["0", "1"])
        self.assertEqual(text.count("# TYPE libtier_managed_bytes "), 1)
        for metric in set(re.findall(r"libtier_\w+", (RULES / "alerts.yaml").read_text())):
            self.assertIn(f"\n{metric}{{", text)

    def test_promtool_takes_the_output(self):
        done = subprocess.run([self.promtool(), "check", "metrics"], input=self.fleet()[1],
                              text=True, capture_output=True)
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)

    def test_each_rule_fires_where_it_should(self):
        run(self.promtool(), "check", "rules", RULES / "alerts.yaml")
        run(self.promtool(), "test", "rules", RULES / "alerts_test.yaml")


if __name__ == "__main__":
    main()
