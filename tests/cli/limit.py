"""The command against a process whose data exceeds its cgroup's limit. That takes a guest."""

import sys

from common import BUILD, HOLDER, SOURCE, TIER, Case, main

sys.path.insert(0, str(SOURCE / "tests/guest"))
from guest import Guest, Unavailable, fetch_kernel  # noqa: E402

SCRIPT = f"""
group=/sys/fs/cgroup/small
mkdir $group
echo 56M >$group/memory.max
mkfifo in out
sh -c "echo 0 >$group/cgroup.procs; exec '{TIER}' run --fast 4M '{HOLDER}' 64" <in >out &
exec 5>in 6<out
read -r _ pid <&6
'{TIER}' off "$pid"; echo "off: $?"
'{TIER}' stat "$pid"
echo max >$group/memory.max
'{TIER}' off "$pid"; echo "off again: $?"
echo verify >&5
head -n 1 <&6
"""


class Limit(Case):
    def test_off_refuses_until_there_is_room(self):
        try:
            guest = Guest(fetch_kernel("6.12"), [TIER, HOLDER, BUILD / "libtier/libtier.so.0"],
                          fast_mib=384, slow_mib=0)
            output = guest.run(SCRIPT).output
        except Unavailable as reason:
            self.skipTest(str(reason))
        self.assertRegex(output, r"(?s)raise the limit.*off: 1.*tiering +on.*off again: 0.*intact")


if __name__ == "__main__":
    main()
