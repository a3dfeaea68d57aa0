// Drives node-redis, with its default settings, against the server on the port given.
import assert from "node:assert/strict";
import { createClient, WatchError } from "redis";

import { address, keys, run, untilOneIsBlocked } from "./harness.js";

const client = await createClient({ socket: address }).connect();
const other = await client.duplicate().connect();

await run({
  async pipeline() {
    const batch = client.multi();
    keys.forEach((key) => batch.set(key, key).get(key));
    batch.zAdd("ranking", { value: "a", score: 1.5 }).zScore("ranking", "a");
    assert.deepEqual(await batch.execAsPipeline(), [...keys.flatMap((key) => ["OK", key]), 1, 1.5]);
  },

  async transaction() {
    const transfer = () => client.multi().decrBy("from", 3).incrBy("to", 3).exec();
    await client.set("from", "10");
    await client.watch(["from", "to"]);
    assert.deepEqual(await transfer(), [7, 3]);
    await client.watch(["from", "to"]);
    await other.set("from", "20");
    await assert.rejects(transfer(), WatchError);
    assert.deepEqual(await client.mGet(["from", "to"]), ["20", "3"]);
  },

  async blocking_pop() {
    assert.equal(await other.blPop("jobs", 0.01), null);
    const popped = other.blPop(["urgent", "jobs"], 30);
    await untilOneIsBlocked(client);
    await client.rPush("jobs", "job");
    assert.deepEqual({ ...(await popped) }, { key: "jobs", element: "job" });
  },

  async subscription() {
    /** @type {string[][]} */
    const heard = [];
    await other.subscribe("news", (message, channel) => heard.push([channel, message]));
    assert.equal(await client.publish("news", "hello"), 1);
    await other.unsubscribe("news");
    assert.deepEqual(heard, [["news", "hello"]]);
  },
});

await Promise.all([client.close(), other.close()]);
