"""usage: stop_and_go.py COMMAND...

Runs the command, stopping and continuing it all the time as a debugger or a frozen cgroup would.
That interrupts libtier's own threads too, which block every other signal.
"""

import random
import signal
import subprocess
import sys
import time

LONGEST_RUN_S = 0.02
LONGEST_STOP_S = 0.002


def main():
    stops = 0
    with subprocess.Popen(sys.argv[1:]) as process:
        while process.poll() is None:
            process.send_signal(signal.SIGSTOP)
            time.sleep(random.uniform(0, LONGEST_STOP_S))
            process.send_signal(signal.SIGCONT)
            time.sleep(random.uniform(0, LONGEST_RUN_S))
            stops += 1
    print(f"stopped {stops} times")
    return process.returncode if process.returncode >= 0 else 128 - process.returncode


if __name__ == "__main__":
    sys.exit(main())
