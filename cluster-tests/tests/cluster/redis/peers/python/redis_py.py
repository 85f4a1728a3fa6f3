"""redis-py against two nodes of one cluster, at NODE_URL and OTHER_NODE_URL."""

import os
import time
import unittest
from collections.abc import Callable

import redis
from redis.cache import CacheConfig
from redis.client import Pipeline

PATIENCE_IN_SECONDS = 30


class RedisPy(unittest.TestCase):
    def connect(self, variable: str, **options: object) -> redis.Redis:
        return self.enterContext(redis.Redis.from_url(os.environ[variable], **options))

    def setUp(self) -> None:
        self.redis = self.connect("NODE_URL")
        self.other = self.connect("OTHER_NODE_URL")
        self.redis.flushall()

    def eventually(self, holds: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE_IN_SECONDS
        while not holds():
            self.assertLess(time.monotonic(), deadline, "the condition never held")
            time.sleep(0.005)

    def test_commands_in_each_protocol(self) -> None:
        for client in (self.redis, self.connect("NODE_URL", protocol=2), self.connect("NODE_URL", protocol=3)):
            self.assertTrue(client.flushdb())
            self.assertTrue(client.set("key", b"\x00\xff", ex=1000, nx=True))
            self.assertIsNone(client.set("key", "again", nx=True))
            self.assertEqual(client.mget("key", "absent"), [b"\x00\xff", None])
            self.assertAlmostEqual(client.ttl("key"), 1000, delta=60)
            self.assertEqual(client.incrbyfloat("sum", 0.25), 0.25)
            self.assertEqual(client.hset("point", mapping={"x": 3, "y": 4}), 2)
            self.assertEqual(client.hgetall("point"), {b"x": b"3", b"y": b"4"})
            self.assertRaisesRegex(redis.ResponseError, "WRONGTYPE", client.get, "point")
            self.assertRaisesRegex(redis.ResponseError, "not offered", client.lpush, "list", 1)

    def test_what_describes_the_server_is_understood(self) -> None:
        self.assertEqual(self.redis.info()["role"], "master")
        self.assertEqual(self.redis.config_get("databases"), {"databases": "16"})
        self.assertEqual(self.redis.client_info()["id"], self.redis.client_id())
        self.assertIn(str(self.redis.client_id()), [client["id"] for client in self.redis.client_list()])
        self.assertEqual(self.redis.command()["get"]["arity"], 2)
        self.assertAlmostEqual(self.redis.time()[0], time.time(), delta=60)

    def test_scans_of_many_pages(self) -> None:
        items = {b"name:%d" % number: b"%d" % number for number in range(500)}
        self.redis.mset(items)
        self.redis.hset("hash", mapping=items)
        self.assertCountEqual(self.redis.scan_iter("name:*"), items)
        self.assertEqual(dict(self.redis.hscan_iter("hash")), items)

    def test_pipelines_see_their_own_writes(self) -> None:
        for is_transaction in (True, False):
            pipeline = self.redis.pipeline(transaction=is_transaction).set("count", 0)
            for _ in range(500):
                pipeline.incr("count").get("count")
            expected = [reply for count in range(1, 501) for reply in (count, b"%d" % count)]
            self.assertEqual(pipeline.execute(), [True, *expected])

    def test_a_write_through_another_node_makes_a_transaction_try_again(self) -> None:
        seen: list[int] = []

        def double(pipeline: Pipeline) -> None:
            seen.append(int(pipeline.get("count")))
            if len(seen) == 1:
                self.other.set("count", 21)
            pipeline.multi()
            pipeline.set("count", 2 * seen[-1])

        self.redis.set("count", 1)
        self.redis.transaction(double, "count")
        self.assertEqual((seen, self.redis.get("count")), ([1, 21], b"42"))

    def test_a_write_through_another_node_invalidates_its_cache(self) -> None:
        self.redis.set("role", "admin")
        caching = self.connect("NODE_URL", protocol=3, cache_config=CacheConfig())

        def reads_at_node() -> int:
            info = self.redis.info()
            return info["db_cache_hits"] + info["db_cache_misses"]

        before = reads_at_node()
        self.assertEqual([caching.get("role") for _ in range(100)], [b"admin"] * 100)
        self.assertIn(reads_at_node() - before, range(1, 10))

        self.other.set("role", "guest")
        self.eventually(lambda: caching.get("role") == b"guest")
        self.other.flushall()
        self.eventually(lambda: caching.get("role") is None)


if __name__ == "__main__":
    unittest.main()
