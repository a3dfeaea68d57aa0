// Drives node-redis's client-side cache against the server on the port given.
import assert from "node:assert/strict";
import { setTimeout } from "node:timers/promises";
import { createClient } from "redis";

import { address, keys, run } from "./harness.js";

const cached = await createClient({ socket: address, RESP: 3, clientSideCache: {} }).connect();
const other = await createClient({ socket: address }).connect();

const readAll = () => Promise.all(keys.map((key) => cached.get(key)));

await run({
  async hits() {
    await other.mSet(keys.flatMap((key) => [key, key]));
    for (let pass = 0; pass < 5; pass++) {
      assert.deepEqual(await readAll(), keys);
    }
    assert.match(await other.info("commandstats"), new RegExp(`cmdstat_get:calls=${keys.length},`));
  },

  async writes() {
    for (const key of keys) {
      await other.set(key, "second");
      // The invalidation comes before the reply to any command that is sent now.
      await cached.ping();
      assert.equal(await cached.get(key), "second");
    }
  },

  async expiry() {
    await other.pSetEx("brief", 300, "here");
    while ((await cached.get("brief")) !== null) {
      await setTimeout(5);
    }
  },

  async flush() {
    await other.flushAll();
    await cached.ping();
    assert.deepEqual(await readAll(), keys.map(() => null));
  },
});

await Promise.all([cached.close(), other.close()]);
