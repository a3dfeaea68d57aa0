//! Runs commands written as text against one shard and against three.

use pinion_protocol::{Arg, Framing, Protocol, Reply, ReplyDecoder, Value};

use crate::spec::{Action, Args, Error, Reach};
use crate::{KeyHash, Keyspace, Store};

/// The Unix millisecond at which a test starts.
pub(crate) const START: i64 = 1_700_000_000_000;

/// The stores of one server.
pub(crate) struct Shards {
    stores: Vec<Option<Box<Store>>>,
    pub(crate) now: i64,
    pub(crate) database: usize,
}

impl Shards {
    pub(crate) fn new(count: usize) -> Self {
        let stores = (0..count).map(|_| Some(Box::new(Store::new(16)))).collect();
        Self { stores, now: START, database: 0 }
    }

    pub(crate) fn stores(&mut self) -> impl Iterator<Item = &mut Store> {
        self.stores.iter_mut().flatten().map(Box::as_mut)
    }

    /// Words are separated by spaces, and `""` is the empty word.
    pub(crate) fn run(&mut self, line: &str) -> Value {
        let words = line.split_whitespace().map(|word| word.trim_matches('"'));
        self.call(&words.map(|word| Arg::Bytes(word.as_bytes())).collect::<Vec<_>>())
    }

    /// As in the server, the command gets only the shards that its declaration asks for.
    pub(crate) fn call(&mut self, args: &[Arg]) -> Value {
        let is_called = |name: &str| {
            name.split('|')
                .enumerate()
                .all(|(at, word)| args.get(at).is_some_and(|arg| arg.is(word)))
        };
        let command = super::all().find(|command| is_called(command.spec.name)).unwrap();
        if !command.spec.accepts(args.len()) {
            return Value::Error(Error::wrong_arity(command.spec.name).text().into());
        }
        let count = self.stores.len();
        let owner = |index: usize| KeyHash::of(args[index].bytes()).shard(count);
        let mut needed: Vec<_> = command.spec.key_positions(args).map(owner).collect();
        match match command.action {
            Action::Reaching(_, reach) => reach(args, count),
            Action::PerShard { .. } => Reach::AllShards,
            _ => Reach::DeclaredKeys,
        } {
            Reach::AllShards => needed.extend(0..count),
            Reach::Shard(shard) => needed.push(shard),
            Reach::DeclaredKeys => {}
        }
        let home = needed.first().copied().unwrap_or(0);
        let lend =
            |shard: usize| self.stores[shard].take_if(|_| shard == home || needed.contains(&shard));
        let mut lent: Vec<_> = (0..count).map(lend).collect();
        let mut keys = Keyspace::new(&mut lent, home, self.now);
        keys.database = self.database;
        let mut out = Vec::new();
        let mut reply = Reply::new(&mut out, Framing::new(Protocol::Resp3, 0));
        let result = command.run(&mut keys, Args::new(args), &mut reply);
        for (place, store) in self.stores.iter_mut().zip(lent) {
            *place = place.take().or(store);
        }
        if let Err(error) = result {
            return Value::Error(error.text().into());
        }
        let frame = ReplyDecoder::new(Protocol::Resp3).decode(&out).unwrap().unwrap();
        assert_eq!(frame.len, out.len(), "a command has one reply");
        frame.value
    }

    /// The events since the last call, as sorted words of the form `key:event`.
    pub(crate) fn take_events(&mut self) -> String {
        let mut events: Vec<_> =
            self.stores().flat_map(|store| store.journal.events.drain(..)).collect();
        // Stable, so one key's events stay in their order.
        events.sort_by(|(first, _), (second, _)| first.cmp(second));
        let words = events.iter().map(|(key, name)| format!("{}:{name}", key.escape_ascii()));
        words.collect::<Vec<_>>().join(" ")
    }
}

/// Servers of one shard and of three, which must answer alike.
pub(crate) struct Harness(pub(crate) [Shards; 2]);

impl Harness {
    pub(crate) fn new() -> Self {
        Self([1, 3].map(Shards::new))
    }

    pub(crate) fn wait(&mut self, millis: i64) -> &mut Self {
        self.0.iter_mut().for_each(|shards| shards.now += millis);
        self
    }

    pub(crate) fn select(&mut self, database: usize) -> &mut Self {
        self.0.iter_mut().for_each(|shards| shards.database = database);
        self
    }

    pub(crate) fn limit_strings(&mut self, len: usize) -> &mut Self {
        self.0.iter_mut().flat_map(Shards::stores).for_each(|store| store.max_string_len = len);
        self
    }

    #[track_caller]
    pub(crate) fn run(&mut self, line: &str) -> Value {
        let [one, three] = self.0.each_mut().map(|shards| shards.run(line));
        assert_eq!(one, three, "{line}");
        one
    }

    /// Runs lines of `command => reply`. A line may end in ` | ` and the events that it causes.
    #[track_caller]
    pub(crate) fn check(&mut self, script: &str) -> &mut Self {
        for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (command, expected) = line.split_once(" => ").unwrap();
            let (reply, events) = expected.split_once(" | ").unzip();
            self.0.iter_mut().for_each(|shards| drop(shards.take_events()));
            assert_eq!(show(&self.run(command)), reply.unwrap_or(expected), "{command}");
            if let Some(events) = events.map(|events| events.trim_start_matches("nothing")) {
                for shards in &mut self.0 {
                    assert_eq!(shards.take_events(), events, "{command}");
                }
            }
        }
        self
    }
}

/// Strings are in single quotes; statuses and errors are bare.
pub(crate) fn show(value: &Value) -> String {
    match value {
        Value::Null => "nil".into(),
        Value::Status(text) | Value::Error(text) => String::from_utf8_lossy(text).into(),
        Value::Integer(number) => number.to_string(),
        Value::Double(number) => format!("{number:?}"),
        Value::Bulk(bytes) => format!("'{}'", bytes.escape_ascii()),
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(show)).join(" ")),
        Value::Set(items) => format!("~{}", show(&Value::Array(items.clone()))),
        Value::Map(pairs) => {
            let pairs = pairs.iter().map(|(key, value)| format!("{}: {}", show(key), show(value)));
            format!("{{{}}}", Vec::from_iter(pairs).join(", "))
        }
        other => format!("{other:?}"),
    }
}
