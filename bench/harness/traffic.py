"""The loads at a fixed rate: which server holds what, and how it is asked."""

from dataclasses import dataclass, replace
from pathlib import Path

from .servers import PROGRAMS


@dataclass(frozen=True)
class Traffic:
    title: str
    server: str = "redis"
    program: str = ""  # one of servers.PROGRAMS, in place of Debian's Redis
    keys: int = 1_000_000
    rate: int = 10_000  # requests a second
    skew: float = 1.2  # the exponent of Zipf's law
    updates: float = 0.05  # as shares of the requests
    inserts: float = 0
    drift_s: int = 0  # the time for which a key keeps its rank, or 0 for ever
    value_bytes: int = 0  # 0 for whole package records
    random_values: bool = False
    noisy_values: bool = False  # text that compresses less
    memory_mib: int = 0  # the server's own limit, at which it evicts keys
    expiring: bool = False  # keys expire as fast as new ones come
    file_tier: bool = False
    saves: bool = False  # at the default save points
    day_s: int = 0  # the rate falls to a tenth and rises again in this time, or 0 for never
    trace: str = ""  # a file in Twitter's format, which gives the keys and the requests
    seconds: int = 600


CHANGEABLE = ["keys", "rate", "skew", "updates", "inserts", "drift_s", "value_bytes", "memory_mib",
              "program", "trace"]

BUSY = {
    "redis-1.2": Traffic("Redis"),
    "redis-0.99": Traffic("Redis", skew=0.99),
    "memcached-1.2": Traffic("Memcached", "memcached", keys=500_000, rate=5000),
    "redis-small": Traffic("Redis, values of 230 bytes", keys=2_000_000, value_bytes=230),
    "redis-noisy": Traffic("Redis, text that compresses less", noisy_values=True),
    "redis-drift": Traffic("Redis, a hot set that drifts", drift_s=300),
    "redis-large": Traffic("Redis, a large heap", keys=3_000_000, rate=5000),
    "redis-day": Traffic("Redis, a load that rises and falls", day_s=240),
    "valkey-1.2": Traffic("Valkey", program="valkey"),
    "upstream-1.2": Traffic("Upstream's Redis", program="upstream"),
    "redis-saves": Traffic("Redis, with snapshots", keys=500_000, rate=3000, updates=0.1,
                           saves=True),
    "valkey-saves": Traffic("Valkey, values of 230 bytes, with snapshots", program="valkey",
                            keys=800_000, rate=1400, updates=0.17, value_bytes=230, saves=True),
    "redis-random": Traffic("Redis, random values", random_values=True),
    "redis-uniform": Traffic("Redis, all keys alike", skew=0),
    # Each page is read every five seconds, so none is worth hiding.
    "redis-small-uniform": Traffic("Redis, values of 230 bytes, all keys alike", keys=700_000,
                                   skew=0, value_bytes=230),
    "redis-file": Traffic("Redis, with a file tier", file_tier=True),
    "redis-idle": Traffic("Redis, idle", keys=500_000, rate=0, seconds=100),
    "memcached-idle": Traffic("Memcached, idle", "memcached", keys=500_000, rate=0, seconds=100),
    "redis-idle-file": Traffic("Redis, idle, with a file tier", keys=500_000, rate=0,
                               file_tier=True, seconds=100),
    "redis-idle-random-file": Traffic("Redis, idle, random values, with a file tier", keys=500_000,
                                      rate=0, random_values=True, file_tier=True, seconds=100),
    # The same load on both servers, for the cost of a miss.
    "redis-misses": Traffic("Redis", rate=7000, skew=0.99, seconds=300),
    "memcached-misses": Traffic("Memcached", "memcached", rate=7000, skew=0.99, seconds=300),
}

# At full size one turnover takes half an hour. A smaller size or more inserts shorten it.
FULL_CACHE = Traffic("Redis, full, evicting by LRU", keys=1_500_000, rate=5000, updates=0,
                     inserts=0.05, memory_mib=500, seconds=5400)
TURNOVER = {
    "redis-lru": FULL_CACHE,
    "redis-ttl": replace(FULL_CACHE, title="Redis, keys that expire", keys=450_000, memory_mib=0,
                         expiring=True),
    "valkey-lru": replace(FULL_CACHE, title="Valkey, full, evicting by LRU", program="valkey"),
    "upstream-lru": replace(FULL_CACHE, title="Upstream's Redis, full, evicting by LRU",
                            program="upstream"),
    "memcached-lru": replace(FULL_CACHE, title="Memcached, full", server="memcached"),
}

GRID = {f"grid-{skew}-{rate}": Traffic("Redis", keys=250_000, rate=rate, skew=skew, seconds=120)
        for skew in (0.7, 0.99, 1.2) for rate in (1000, 4000, 16_000)}

TRAFFIC = BUSY | TURNOVER | GRID


def find_traffic(case: str) -> Traffic:
    """Takes "NAME[:FIELD=VALUE]...", and raises ValueError for a bad field or value."""
    name, *changes = case.split(":")
    traffic = TRAFFIC[name]
    for change in changes:
        field, _, text = change.partition("=")
        if field not in CHANGEABLE:
            raise ValueError(f"{field!r} is not one of {', '.join(CHANGEABLE)}")
        value = Traffic.__annotations__[field](text)
        if field == "trace":
            if not Path(text).is_file():
                raise ValueError(f"there is no file {text}")
        elif value not in PROGRAMS if field == "program" else not value >= (field == "keys"):
            raise ValueError(f"{field} cannot be {text}")
        traffic = replace(traffic, **{field: value})
    return traffic
