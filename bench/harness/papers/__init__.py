"""The experiments of the four papers that libtier builds on, at about 1/64 of their sizes."""

from ..context import Context
from ..process import Failure
from . import amp, multiclock, nomad, tierscape

PAPERS = {"nomad": nomad.run, "multiclock": multiclock.run, "amp": amp.run,
          "tierscape": tierscape.run}


def run(context: Context) -> None:
    """One paper's failure does not keep the later ones from running."""
    failures = []
    for name in context.chosen(PAPERS):
        try:
            PAPERS[name](context)
        except Failure as failure:
            failures.append(f"{name}: {failure}")
            context.progress.say(f"  FAILED: {failures[-1]}")
    if failures:
        raise Failure("; ".join(failures))
