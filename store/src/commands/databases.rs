//! Commands on whole databases.

use pinion_protocol::Reply;

use super::per_shard;
use crate::keyspace::Keyspace;
use crate::spec::Action::Reaching;
use crate::spec::{Action, Args, Command, DataCommand, Error, Flags, Group, Merge, Reach, Result};

const DESTRUCTIVE: Flags = Flags::WRITE.and(Flags::DANGEROUS);

pub(super) const COMMANDS: &[DataCommand] = &[
    server("dbsize", 1, Flags::FAST_READ, per_shard(dbsize, Merge::Sum))
        .doc("", "Counts the keys of the selected database."),
    server("flushdb", -1, DESTRUCTIVE, per_shard(flushdb, Merge::Ok)).doc(
        "[ASYNC|SYNC]",
        "Empties this database. Either way, memory is freed in the background.",
    ),
    server("flushall", -1, DESTRUCTIVE, per_shard(flushall, Merge::Ok)).doc(
        "[ASYNC|SYNC]",
        "Empties all databases. Either way, memory is freed in the background.",
    ),
    server("swapdb", 3, DESTRUCTIVE.and(Flags::FAST), Reaching(swapdb, |_, _| Reach::AllShards))
        .doc("index1 index2", "Exchanges the contents of two databases."),
];

const fn server(name: &'static str, arity: i32, flags: Flags, action: Action) -> DataCommand {
    Command::new(Group::Server, name, arity, flags.and(Flags::KEYSPACE), action)
}

fn dbsize(keys: &mut Keyspace, _: Args, _: &mut Reply) -> Result<i64> {
    Ok(keys.own_database().table.len() as i64)
}

fn flushdb(keys: &mut Keyspace, args: Args, _: &mut Reply) -> Result<i64> {
    check_flush_mode(args)?;
    let database = keys.database;
    keys.own_store().flush(database);
    Ok(0)
}

fn flushall(keys: &mut Keyspace, args: Args, _: &mut Reply) -> Result<i64> {
    check_flush_mode(args)?;
    keys.own_store().flush_all();
    Ok(0)
}

fn check_flush_mode(args: Args) -> Result {
    match args.rest(1) {
        [] => Ok(()),
        [mode] if mode.is("async") || mode.is("sync") => Ok(()),
        _ => Err(Error::SYNTAX),
    }
}

fn swapdb(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    for (index, error) in [(1, "ERR invalid first DB index"), (2, "ERR invalid second DB index")] {
        if args[index].to_i64().is_none_or(|number| i32::try_from(number).is_err()) {
            return Err(Error::new(error));
        }
    }
    let count = keys.own_store().databases.len();
    let (first, second) = (args.database(1, count)?, args.database(2, count)?);
    if first != second {
        let now = keys.now;
        keys.stores().for_each(|store| store.swap(first, second, now));
    }
    reply.ok();
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::commands::harness::Harness;

    #[test]
    fn databases_are_swapped_and_flushed() {
        let mut harness = Harness::new();
        harness.check(
            "mset a 1 b 2 c 3 d 4 => OK
             expire a 9 => 1
             swapdb 0 1 => OK
             set e 5 => OK
             dbsize => 1
             flushdb async => OK
             dbsize => 0",
        );
        harness.select(1).check(
            "dbsize => 4
             ttl a => 9",
        );
        harness.select(0).check("flushall => OK");
        harness.select(1).check("dbsize => 0");
    }

    #[test]
    fn bad_arguments_change_nothing() {
        Harness::new().check(
            "set a 1 => OK
             swapdb x 1 => ERR invalid first DB index
             swapdb 16 2147483648 => ERR invalid second DB index
             swapdb 0 16 => ERR DB index is out of range
             flushdb now => ERR syntax error
             flushall sync sync => ERR syntax error
             dbsize => 1",
        );
    }
}
