"""Django's Redis cache back end against the node at NODE_URL."""

import os
import time
import unittest

from django.conf import settings
from django.core.cache import cache

PATIENCE_IN_SECONDS = 30


class DjangoCache(unittest.IsolatedAsyncioTestCase):
    def setUp(self) -> None:
        self.assertTrue(cache.clear())
        self.addCleanup(cache.close)

    def test_single_keys(self) -> None:
        self.assertEqual(cache.get("user", "nobody"), "nobody")
        self.assertTrue(cache.add("user", {"name": "Ada"}))
        self.assertFalse(cache.add("user", "another"))
        self.assertEqual(cache.get_or_set("user", "another"), {"name": "Ada"})
        cache.set("user", None)
        self.assertTrue(cache.has_key("user"))
        self.assertEqual([cache.delete("user"), cache.delete("user"), "user" in cache], [True, False, False])
        self.assertEqual(cache.get_or_set("user", lambda: [1.5]), [1.5])

    def test_many_keys(self) -> None:
        self.assertEqual(cache.set_many({"a": 1, "b": "two", "c": b"\xff"}), [])
        cache.delete_many(["b", "absent"])
        self.assertEqual(cache.get_many(["a", "b", "c"]), {"a": 1, "c": b"\xff"})
        cache.clear()
        self.assertEqual(cache.get_many(["a", "c"]), {})

    def test_counters_and_versions(self) -> None:
        self.assertRaises(ValueError, cache.incr, "count")
        cache.set("count", 1)
        self.assertEqual([cache.incr("count", 10), cache.decr("count")], [11, 10])
        self.assertEqual(cache.incr_version("count"), 2)
        self.assertEqual([cache.get("count"), cache.get("count", version=2)], [None, 10])
        self.assertEqual(cache.decr_version("count", version=2), 1)

    def test_timeouts(self) -> None:
        cache.set("never", 1, timeout=0)
        cache.add("never", 1, timeout=0)
        self.assertFalse(cache.touch("never"))
        cache.set_many({"kept": 1, "longer": 1}, timeout=3)
        self.assertTrue(cache.touch("kept", None))
        self.assertTrue(cache.touch("longer", 1000))
        cache.set("brief", 1, timeout=3)
        deadline = time.monotonic() + PATIENCE_IN_SECONDS
        while "brief" in cache:
            self.assertLess(time.monotonic(), deadline, "the key never expired")
            time.sleep(0.05)
        self.assertEqual(cache.get_many(["kept", "longer"]), {"kept": 1, "longer": 1})

    async def test_asynchronous_methods(self) -> None:
        await cache.aset("a", 1)
        await cache.aset_many({"b": 2, "c": 3})
        self.assertTrue(await cache.aadd("d", 4))
        self.assertEqual(await cache.aget_or_set("e", 5), 5)
        self.assertEqual([await cache.aincr("a", 2), await cache.adecr("a"), await cache.aget("a")], [3, 2, 2])
        self.assertEqual([await cache.aincr_version("a"), await cache.adecr_version("a", version=2)], [2, 1])
        self.assertTrue(await cache.atouch("a"))
        self.assertTrue(await cache.adelete("b"))
        await cache.adelete_many(["c", "d"])
        self.assertEqual(await cache.aget_many(list("abcde")), {"a": 2, "e": 5})
        await cache.aclear()
        self.assertFalse(await cache.ahas_key("a"))
        await cache.aclose()


if __name__ == "__main__":
    BACK_END = "django.core.cache.backends.redis.RedisCache"
    settings.configure(CACHES={"default": {"BACKEND": BACK_END, "LOCATION": os.environ["NODE_URL"]}})
    unittest.main()
