//! `DUMP` and `RESTORE`, which carry a value between servers.

use pinion_protocol::Reply;

use super::generic;
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::keyspace::eviction::History;
use crate::rdb::{self, Payload};
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Error, Flags, Result};

pub(super) const COMMANDS: &[DataCommand] = &[
    generic("dump", 2, Flags::READONLY, Whole(dump))
        .key(1, Access::READ)
        .doc("key", "Encodes a key's value for RESTORE, here or in Redis or Valkey."),
    generic("restore", -4, Flags::GROW.and(Flags::DANGEROUS).and(Flags::AMPLIFIES), Whole(restore))
        .key(1, Access::OVERWRITE)
        .doc(
            "key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]",
            "Stores a value that DUMP has encoded. IDLETIME or FREQ ranks it for eviction.",
        ),
    generic(
        "restore-asking",
        -4,
        Flags::GROW.and(Flags::DANGEROUS).and(Flags::AMPLIFIES),
        Whole(restore),
    )
    .key(1, Access::OVERWRITE)
    .doc(
        "key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]",
        "The same as RESTORE. A cluster's nodes send it, and log it.",
    ),
];

fn dump(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let dialect = keys.own_store().dialect;
    reply.bulk_or_null(keys.read(args.key(1)).map(|value| rdb::dump_in(dialect, value)).as_deref());
    Ok(())
}

#[derive(Default)]
struct Options {
    replace: bool,
    absolute: bool,
    history: Option<History>,
}

impl Options {
    fn parse(args: Args) -> Result<Self> {
        let (mut options, mut index) = (Self::default(), 4);
        let (mut idle, mut frequency) = (false, false);
        while let Some(option) = args.get(index) {
            index += 1;
            if option.is("replace") {
                options.replace = true;
            } else if option.is("absttl") {
                options.absolute = true;
            } else if option.is("idletime") && index < args.len() && !frequency {
                let seconds = u64::try_from(args.integer(index)?)
                    .map_err(|_| Error::new("ERR Invalid IDLETIME value, must be >= 0"))?;
                options.history = Some(History::IdleSeconds(seconds));
                (idle, index) = (true, index + 1);
            } else if option.is("freq") && index < args.len() && !idle {
                let count = u8::try_from(args.integer(index)?)
                    .map_err(|_| Error::new("ERR Invalid FREQ value, must be >= 0 and <= 255"))?;
                options.history = Some(History::Frequency(count));
                (frequency, index) = (true, index + 1);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }
}

fn restore(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (options, now, start) = (Options::parse(args)?, keys.now, keys.lifetime_start());
    let tuning = *keys.tuning();
    let mut slot = keys.slot(args.key(1));
    let exists = slot.value().is_some();
    if exists && !options.replace {
        return Err(Error::new("BUSYKEY Target key name already exists."));
    }
    let deadline = match args.integer(2)? {
        ..0 => return Err(Error::new("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        time if options.absolute => Some(time),
        time => Some(time.saturating_add(start)),
    };
    let value = Payload::verify(args.bytes(3))
        .ok_or(Error::new("ERR DUMP payload version or checksum are wrong"))?
        .value(&tuning)?;
    if deadline.is_some_and(|deadline| deadline <= now) {
        slot.delete(Event::DEL);
    } else {
        if exists {
            // To subscribers, a replaced key is a new one.
            slot.mention(Event::NEW);
        }
        slot.set(value, deadline, Event::generic("restore"));
    }
    if let Some(history) = options.history {
        let (key, database) = (args.key(1), keys.database);
        keys.store_of(key).set_history(database, key, history, now);
    }
    reply.ok();
    Ok(())
}
