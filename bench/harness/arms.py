"""The arms of a comparison: the ways in which one program is run side by side."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from .process import PLAIN_MPROTECT, UNGUARDED, Build, Settings
from .servers import Server

ENGINES = ["uffd", "mprotect"]

# The names of the arms without libtier. The twin against the other gives the noise floor.
PLAIN = "untiered"
TWIN = "untiered-twin"


@dataclass(frozen=True)
class Arm:
    name: str
    settings: Settings | None = None
    variables: Mapping[str, str] = field(default_factory=dict)
    options: Sequence[str] = ()

    @property
    def is_foreign(self) -> bool:
        """Whether it runs under some other library than libtier."""
        return self.settings is None and "LD_PRELOAD" in self.variables

    def start(self, build: Build, kind: str, options: Sequence[str] = (), value_bytes: int = 0,
              records: Path | None = None, program: str = "") -> Server:
        return Server(build, kind, self.settings, value_bytes, [*options, *self.options],
                      records=records, variables=self.variables, logged=self.is_foreign,
                      program=program)


def parse_arm(text: str) -> Arm:
    """Takes "NAME [VARIABLE=VALUE]... [-- OPTION...]".

    Without LD_PRELOAD the arm runs under this build's libtier. With an empty one it is untiered.
    """
    name, *words = shlex.split(text)
    end = words.index("--") if "--" in words else len(words)
    variables = dict(word.split("=", 1) for word in words[:end])
    library = Path(variables.get("LD_PRELOAD", "libtier")).name
    if "=" in name or name in (*ENGINES, PLAIN_MPROTECT, UNGUARDED, PLAIN):
        raise ValueError("an arm starts with a name of its own")
    return Arm(name, {} if library.startswith("libtier") else None, variables, words[end + 1:])
