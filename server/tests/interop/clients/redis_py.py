"""Drives redis-py, with its default settings, against the server on the port given."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import redis

KEYS = [f"key:{number}" for number in range(100)]


def pipeline(client: redis.Redis) -> None:
    batch = client.pipeline(transaction=False)
    for key in KEYS:
        batch.set(key, key)
        batch.get(key)
    batch.hset("hash", mapping={"a": "1"})
    batch.hgetall("hash")
    batch.zadd("ranking", {"a": 1.5})
    batch.zscore("ranking", "a")
    strings = [reply for key in KEYS for reply in (True, key.encode())]
    assert batch.execute() == [*strings, 1, {b"a": b"1"}, 1, 1.5]


def transaction(client: redis.Redis) -> None:
    def transfer(*, disturbed: bool) -> object:
        with client.pipeline() as block:
            block.watch("from", "to")
            if disturbed:
                client.set("from", 20)
            block.multi()
            block.decrby("from", 3)
            block.incrby("to", 3)
            try:
                return block.execute()
            except redis.WatchError:
                return None

    client.set("from", 10)
    assert transfer(disturbed=False) == [7, 3]
    assert transfer(disturbed=True) is None
    assert client.mget("from", "to") == [b"20", b"3"]


def blocking_pop(client: redis.Redis) -> None:
    assert client.blpop(["jobs"], timeout=0.01) is None
    with ThreadPoolExecutor() as pool:
        popped = pool.submit(client.blpop, ["urgent", "jobs"], timeout=30)
        while client.info("clients")["blocked_clients"] == 0 and not popped.done():
            time.sleep(0.005)
        client.rpush("jobs", "job")
        assert list(popped.result() or []) == [b"jobs", b"job"]


def subscription(client: redis.Redis) -> None:
    with client.pubsub() as subscriber:

        def receive() -> tuple[object, ...]:
            message = subscriber.get_message(timeout=30)
            assert message is not None
            return message["type"], message["channel"], message["data"]

        subscriber.subscribe("news")
        subscriber.psubscribe("n*")
        assert receive() == ("subscribe", b"news", 1)
        assert receive() == ("psubscribe", b"n*", 2)
        assert client.publish("news", "hello") == 2
        assert receive() == ("message", b"news", b"hello")
        assert receive() == ("pmessage", b"news", b"hello")


def main() -> None:
    with redis.Redis(host="127.0.0.1", port=int(sys.argv[1])) as client:
        for scenario in (pipeline, transaction, blocking_pop, subscription):
            scenario(client)
            print(scenario.__name__)


if __name__ == "__main__":
    main()
