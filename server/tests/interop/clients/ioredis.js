// Drives ioredis, with its default settings, against the server on the port given.
import assert from "node:assert/strict";
import { once } from "node:events";
import Redis from "ioredis";

import { address, keys, run, untilOneIsBlocked } from "./harness.js";

const client = new Redis(address);
const other = client.duplicate();

/** @param {unknown[]} replies */
const withoutErrors = (replies) => replies.map((reply) => [null, reply]);

await run({
  async pipeline() {
    const batch = client.pipeline();
    keys.forEach((key) => batch.set(key, key).get(key));
    batch.hset("hash", { a: "1" }).hgetall("hash");
    const replies = [...keys.flatMap((key) => ["OK", key]), 1, { a: "1" }];
    assert.deepEqual(await batch.exec(), withoutErrors(replies));
  },

  async transaction() {
    const transfer = () => client.multi().decrby("from", 3).incrby("to", 3).exec();
    await client.set("from", 10);
    await client.watch("from", "to");
    assert.deepEqual(await transfer(), withoutErrors([7, 3]));
    await client.watch("from", "to");
    await other.set("from", 20);
    assert.equal(await transfer(), null);
    assert.deepEqual(await client.mget("from", "to"), ["20", "3"]);
  },

  async blocking_pop() {
    assert.equal(await other.blpop("jobs", 0.01), null);
    const popped = other.blpop("urgent", "jobs", 30);
    await untilOneIsBlocked(client);
    await client.rpush("jobs", "job");
    assert.deepEqual(await popped, ["jobs", "job"]);
  },

  async subscription() {
    assert.equal(await other.psubscribe("n*"), 1);
    const heard = once(other, "pmessage");
    assert.equal(await client.publish("news", "hello"), 1);
    assert.deepEqual(await heard, ["n*", "news", "hello"]);
  },
});

await Promise.all([client.quit(), other.quit()]);
