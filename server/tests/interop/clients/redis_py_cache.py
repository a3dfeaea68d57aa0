"""Drives redis-py's client-side cache against the server on the port given."""

import sys
import time

import redis
from redis.cache import CacheConfig

KEYS = [f"key:{number}" for number in range(20)]


def await_value(cached: redis.Redis, key: str, expected: bytes | None) -> None:
    deadline = time.monotonic() + 30
    while cached.get(key) != expected:
        assert time.monotonic() < deadline, f"{key} stays stale"
        time.sleep(0.002)


def hits(cached: redis.Redis, other: redis.Redis) -> None:
    other.mset(dict.fromkeys(KEYS, "first"))
    for _ in range(5):
        assert [cached.get(key) for key in KEYS] == [b"first"] * len(KEYS)
    assert other.info("commandstats")["cmdstat_get"]["calls"] == len(KEYS)


def writes(cached: redis.Redis, other: redis.Redis) -> None:
    for number, key in enumerate(KEYS * 5):
        other.set(key, number)
        await_value(cached, key, str(number).encode())


def expiry(cached: redis.Redis, other: redis.Redis) -> None:
    other.set("brief", "here", px=300)
    cached.get("brief")
    await_value(cached, "brief", None)


def flush(cached: redis.Redis, other: redis.Redis) -> None:
    assert cached.get(KEYS[0]) is not None
    other.flushall()
    await_value(cached, KEYS[0], None)


def main() -> None:
    host, port = "127.0.0.1", int(sys.argv[1])
    with (
        redis.Redis(
            host=host, port=port, protocol=3, cache_config=CacheConfig()
        ) as cached,
        redis.Redis(host=host, port=port) as other,
    ):
        for scenario in (hits, writes, expiry, flush):
            scenario(cached, other)
            print(scenario.__name__)


if __name__ == "__main__":
    main()
