//! Cases that need exact timing, written out step by step. Most are faults that random runs have
//! found: a seed would stop reproducing one as soon as the workload or the scheduler changed.

use std::collections::{HashMap, HashSet};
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

#[test]
fn a_wait_keeps_its_place_among_the_replies_and_ends_at_its_timeout() {
    for shards in SHARD_COUNTS {
        let mut scene = Scene::new(shards);
        let (waiter, other, key) =
            (scene.client_on(0), scene.client_on(0), scene.key_on(shards - 1));
        scene.check(waiter, &format!("INCR {key}; WAIT 1 50; INCR {key}"), ":1");
        for (millis, expected) in [(49, ""), (2, ":0 :2")] {
            scene.check(other, &format!("INCRBY {key} 0"), ":1");
            scene.pass(millis * MILLISECOND);
            scene.turn(0);
            scene.settle();
            assert_eq!(scene.read(waiter), expected);
        }
    }
}

#[test]
fn an_expiry_that_a_command_finds_is_published_before_its_reply_and_no_other_round_borrows() {
    for (flags, command, reply) in [("Ex", "INCR", ":1"), ("EA", "GET", "$-1")] {
        let mut scene = Scene::new(7);
        let (listener, client, key) = (scene.client_on(1), scene.client_on(2), scene.key_on(3));
        scene.check(client, &format!("CONFIG SET notify-keyspace-events {flags}"), "+OK");
        let channel = "$22 __keyevent@0__:expired";
        let subscribed = format!("*3 $9 subscribe {channel} :1");
        scene.check(listener, "SUBSCRIBE __keyevent@0__:expired", &subscribed);

        scene.world.addressed.take();
        scene.check(client, &format!("{command} {key}"), reply);
        assert_eq!(Vec::from_iter(scene.world.addressed.get().iter()), [3], "{flags}");

        scene.check(client, &format!("SET {key} 5 PX 1"), "+OK");
        // Past the deadline, but too soon for background expiry.
        scene.pass(3 * MILLISECOND);
        let stalled = scene.engines[1].seize_own_partition();
        scene.check(client, &format!("{command} {key}"), "");
        scene.engines[1].release(stalled);
        scene.settle();
        assert_eq!(scene.read(client), reply);
        assert_eq!(scene.read(listener), format!("*3 $7 message {channel} ${} {key}", key.len()));
    }
}

#[test]
fn an_expiry_that_a_read_has_left_behind_comes_before_a_later_write_of_the_key() {
    let mut scene = Scene::new(7);
    let ([listener, reader, writer], key) =
        ([1, 2, 4].map(|it| scene.client_on(it)), scene.key_on(3));
    scene.check(writer, "CONFIG SET notify-keyspace-events KA", "+OK");
    scene.check(writer, &format!("SET {key} old PX 1"), "+OK");
    scene.send(listener, &format!("SUBSCRIBE __keyspace@0__:{key}"));
    scene.settle();
    scene.read(listener);
    scene.pass(3 * MILLISECOND);
    // Both rounds are stamped before either runs, and the read has the higher number in its round.
    let stalled = scene.engines[3].seize_own_partition();
    scene.check(reader, &format!("GET other; GET other; GET {key}"), "");
    scene.check(writer, &format!("SET {key} new"), "");
    scene.engines[3].release(stalled);
    scene.settle();
    let heard = scene.read(listener);
    let events = Vec::from_iter(heard.split(' ').filter(|it| ["expired", "set"].contains(it)));
    assert_eq!(events, ["expired", "set"]);
}

const ANYWHERE: &str = "EVAL \"return redis.call('incr', ARGV[1])\" 0";

#[test]
fn one_barrier_runs_the_scripts_of_all_shards() {
    let mut scene = Scene::new(7);
    let (clients, key) = (Vec::from_iter((1..7).map(|it| scene.client_on(it))), scene.key_on(3));
    // The first barrier has to wait for this partition, and the other scripts gather behind it.
    let stalled = scene.engines[0].seize_own_partition();
    for &client in &clients {
        scene.send(client, &format!("{ANYWHERE} {key}; {ANYWHERE} {key}"));
        scene.turn(client.0);
        scene.pass(1);
    }
    scene.engines[0].release(stalled);
    scene.settle();
    scene.pass(10 * MILLISECOND);
    (0..7).for_each(|shard| scene.turn(shard));
    scene.settle();
    let replies = Vec::from_iter(clients.iter().map(|&client| scene.read(client)));
    assert_eq!(replies.join(" "), Vec::from_iter((1..=12).map(|it| format!(":{it}"))).join(" "));
    let trace = scene.engines.iter_mut().flat_map(Engine::take_trace);
    let barriers = HashSet::<_>::from_iter(
        trace.filter(|run| run.commands > 0).map(|run| (run.place.1, run.place.2)),
    );
    assert_eq!(barriers.len(), 2);
}

#[test]
fn a_pipeline_keeps_its_order_into_the_lane_and_out_of_it() {
    for shards in SHARD_COUNTS {
        let mut scene = Scene::new(shards);
        let (client, key) = (scene.client_on(0), scene.key_on(shards - 1));
        let step = |at: usize| if at % 13 == 1 { ANYWHERE } else { "INCR" };
        let commands = Vec::from_iter((0..40).map(|at| format!("{} {key}", step(at))));
        let replies = Vec::from_iter((1..=40).map(|count| format!(":{count}")));
        scene.send(client, &commands.join("; "));
        // Barriers rest for the commands between them.
        for _ in 0..10 {
            scene.pass(MILLISECOND);
            scene.turn(0);
            scene.settle();
        }
        assert_eq!(scene.read(client), replies.join(" "), "{shards} shards");
    }
}

#[test]
fn a_key_that_a_visitor_has_set_expires_while_its_owner_would_doze() {
    let mut scene = Scene::new(2);
    let (client, key) = (scene.client_on(0), scene.key_on(1));
    scene.check(client, &format!("SET {key} brief PX 10"), "+OK");
    let sleep = scene.engines[1].fall_asleep().unwrap();
    assert!(sleep <= 100 * MILLISECOND, "the owner sleeps for {sleep} ns");
}
