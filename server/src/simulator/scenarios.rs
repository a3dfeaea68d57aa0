//! Cases that need exact timing, written out step by step. Most are faults that random runs have
//! found: a seed would stop reproducing one as soon as the workload or the scheduler changed.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use pinion_store::KeyHash;

use super::cluster::{connect, engines, flush};
use super::world::World;
use crate::base::host::{MILLISECOND, Nanos, SECOND};
use crate::client::ConnectionId;
use crate::engine::Engine;

const SHARD_COUNTS: [usize; 3] = [1, 2, 7];

/// A shard, and one of its connections.
type Client = (usize, ConnectionId);

/// Shards that never stall, under a clock that moves only when told to.
struct Scene {
    world: Rc<World>,
    engines: Vec<Engine>,
    unread: HashMap<Client, Vec<u8>>,
}

impl Scene {
    fn new(shards: usize) -> Self {
        let world = World::new(0, 0);
        Self { engines: engines(&world, shards, 32), world, unread: HashMap::new() }
    }

    fn client_on(&mut self, shard: usize) -> Client {
        (shard, connect(&mut self.engines[shard]))
    }

    fn key_on(&self, shard: usize) -> String {
        let mut names = (0..).map(|number| format!("key{number}"));
        names.find(|name| KeyHash::of(name.as_bytes()).shard(self.engines.len()) == shard).unwrap()
    }

    /// Hands a pipeline to the client's shard. Its commands are separated by semicolons.
    fn send(&mut self, (shard, connection): Client, commands: &str) {
        let lines = commands.replace("; ", "\n") + "\n";
        self.engines[shard].received(connection, Arc::new(lines.into()));
    }

    fn pass(&self, time: Nanos) {
        self.world.time.set(self.world.time.get() + time);
    }

    fn turn(&mut self, shard: usize) {
        self.engines[shard].turn();
        flush(&mut self.engines[shard], |connection, bytes| {
            self.unread.entry((shard, connection)).or_default().extend(bytes);
        });
    }

    /// Turns the shards that have work until none has. Idle shards stay asleep, as real ones would.
    fn settle(&mut self) {
        for _ in 0..1000 {
            let busy = (0..self.engines.len()).filter(|&shard| self.engines[shard].has_work());
            let busy = Vec::from_iter(busy);
            if busy.is_empty() {
                return;
            }
            self.pass(1);
            busy.into_iter().for_each(|shard| self.turn(shard));
        }
        panic!("the shards do not come to rest");
    }

    /// What the client has received since it last read, with a space between lines.
    fn read(&mut self, client: Client) -> String {
        let bytes = self.unread.remove(&client).unwrap_or_default();
        Vec::from_iter(str::from_utf8(&bytes).unwrap().lines()).join(" ")
    }

    #[track_caller]
    fn check(&mut self, client: Client, commands: &str, replies: &str) {
        self.send(client, commands);
        self.settle();
        assert_eq!(self.read(client), replies, "{} shards: {commands}", self.engines.len());
    }
}

/// Commands, and the replies to them. `KEY` stands for the key that is waited for.
type Step = (&'static str, &'static str);

/// After `setup`, one client blocks in `wait` and another runs `change` in a transaction. The first
/// must get a reply that begins with `reply`: both when no command follows, and when `hide` follows
/// at once, after which it would be too late.
fn check_waiter_is_served(setup: Step, wait: &str, change: &str, hide: Step, reply: &str) {
    for (shards, next) in SHARD_COUNTS.into_iter().flat_map(|it| [(it, None), (it, Some(hide))]) {
        let mut scene = Scene::new(shards);
        let (waiter, writer) = (scene.client_on(0), scene.client_on(shards / 2));
        let key = scene.key_on(shards - 1);
        let mut commands = format!("MULTI; {change}; EXEC");
        let mut replies = "+OK +QUEUED *1 +OK".to_owned();
        if let Some((command, reply)) = next {
            (commands, replies) = (format!("{commands}; {command}"), format!("{replies} {reply}"));
        }
        scene.check(writer, &setup.0.replace("KEY", &key), setup.1);
        scene.check(waiter, &wait.replace("KEY", &key), "");
        scene.check(writer, &commands.replace("KEY", &key), &replies);
        let received = scene.read(waiter);
        assert!(received.starts_with(reply), "{shards} shards, {commands}: got {received:?}");
    }
}

const CREATE_GROUP: Step = ("XGROUP CREATE KEY group $ MKSTREAM", "+OK");
const READ_GROUP: &str = "XREADGROUP GROUP group consumer BLOCK 0 STREAMS KEY >";

#[test]
fn a_swap_in_a_transaction_serves_a_blocked_client() {
    let (setup, hide) = (("SELECT 1; RPUSH KEY job; SELECT 0", "+OK :1 +OK"), ("DEL KEY", ":1"));
    check_waiter_is_served(setup, "BLMOVE KEY KEY LEFT LEFT 0", "SWAPDB 0 1", hide, "$3 job");
}

#[test]
fn a_flush_in_a_transaction_tells_a_blocked_consumer() {
    for change in ["FLUSHDB", "FLUSHALL"] {
        check_waiter_is_served(CREATE_GROUP, READ_GROUP, change, CREATE_GROUP, "-NOGROUP");
    }
}

#[test]
fn a_set_in_a_transaction_tells_a_blocked_consumer() {
    let hide = ("DEL KEY", ":1");
    check_waiter_is_served(CREATE_GROUP, READ_GROUP, "SET KEY text", hide, "-WRONGTYPE");
}

#[test]
fn an_expired_key_that_is_swapped_in_aborts_no_transaction() {
    for shards in SHARD_COUNTS {
        let mut scene = Scene::new(shards);
        let (watcher, writer) = (scene.client_on(0), scene.client_on(shards / 2));
        let key = scene.key_on(shards - 1);
        scene.check(writer, &format!("SELECT 1; SET {key} brief PX 1"), "+OK +OK");
        scene.check(watcher, &format!("WATCH {key}"), "+OK");
        // Past the deadline, but too soon for background expiry: DBSIZE still counts the key.
        scene.pass(3 * MILLISECOND);
        scene.check(writer, "DBSIZE; SWAPDB 0 1", ":1 +OK");
        // If the key had come along, this would remove it, and the removal would break the watch.
        scene.check(watcher, &format!("GET {key}"), "$-1");
        scene.check(watcher, "MULTI; PING; EXEC", "+OK +QUEUED *1 +PONG");
    }
}

#[test]
fn a_subscriber_comes_after_a_publish_that_missed_it_although_the_clock_stands_still() {
    // Rounds with equal stamps run in the order of their origins, which favours shard 0.
    let mut scene = Scene::new(2);
    let (subscriber, publisher) = (scene.client_on(0), scene.client_on(1));
    let key = scene.key_on(1);
    scene.check(subscriber, &format!("MULTI; EXISTS {key}; SUBSCRIBE news"), "+OK +QUEUED +QUEUED");

    scene.send(publisher, &format!("SET {key} 1; PUBLISH news missed"));
    scene.turn(1);
    scene.send(subscriber, "EXEC");
    // Enough turns to claim the channel and stamp the subscription, if nothing waited for the clock.
    (0..10).for_each(|turn| scene.turn(turn % 2));
    scene.settle();

    // Nobody got the message, so the subscriber must see the write that came before it.
    assert_eq!(scene.read(publisher), "+OK :0");
    assert_eq!(scene.read(subscriber), "*2 :1 *3 $9 subscribe $4 news :1");
}

#[test]
fn a_write_pause_holds_background_expiry() {
    for shards in SHARD_COUNTS {
        let mut scene = Scene::new(shards);
        let client = scene.client_on(0);
        let idle = |scene: &mut Scene| {
            for _ in 0..3 {
                scene.pass(SECOND);
                (0..shards).for_each(|shard| scene.turn(shard));
                scene.settle();
            }
        };
        scene.check(client, "SET brief 1 PX 50; CLIENT PAUSE 600000 WRITE", "+OK +OK");
        idle(&mut scene);
        scene.check(client, "DBSIZE; CLIENT UNPAUSE", ":1 +OK");
        idle(&mut scene);
        scene.check(client, "DBSIZE", ":0");
    }
}
