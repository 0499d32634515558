"""What `tier estimate` predicts for an untiered server, to set beside the real outcome."""

import re
import time

from .process import Failure, Json, Process

SAVING = re.compile(r"^saving .*?([\d.]+)%?(?: to ([\d.]+))?%", re.MULTILINE)


def estimate(plain: Process, window_s: int, delay_s: float = 0) -> Json:
    """The least and the most RSS that it predicts, relative to the present. They may be equal."""
    time.sleep(delay_s)
    try:
        text = plain.tier("estimate", "--window", f"{window_s}s")
    except Failure as failure:
        return {"estimate_text": str(failure)}
    if not (saving := SAVING.search(text)):
        return {"estimate_text": text}
    return {"estimate_text": text,
            "estimated_rss": [1 - float(percent) / 100
                              for percent in (saving[2] or saving[1], saving[1])]}
