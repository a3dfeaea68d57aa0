//! A stream's record: its nodes as Redis's listpacks, its counters, and its groups.
//!
//! A listpack starts with its counts of live and deleted entries, and the field names that entries
//! may share. An entry is its flags, its ID less the node's, its fields, and a count of all those.

use std::collections::BTreeMap;

use pinion_protocol::{Arg, number};

use super::error::{Fault, Result, require};
use super::format::types;
use super::listpack::Listpack;
use super::packed::Packing;
use super::source::Source;
use super::write::Encoder;
use crate::types::stream::{Entry, Group, Id, Stream};
use crate::types::tuning::{MAX_NODE_ENTRIES, NodeLimits};
use crate::types::value::Text;

const DELETED: i64 = 1;
const SAME_NAMES: i64 = 2;
/// How many times its own size a node may stand for through its shared names. With Redis's default
/// limits it stays below 100.
const MAX_EXPANSION: usize = 1024;
const _: () = assert!(MAX_NODE_ENTRIES <= MAX_EXPANSION);
const BAD_NODE: &str = "a stream's node is malformed";
const BAD_PENDING: &str = "a stream's pending entries do not match its consumers'";

/// As [`types::STREAM_2`].
pub(super) fn write(stream: &Stream, encoder: &mut Encoder) {
    let entries = stream.entries();
    encoder.length(entries.node_count() as u64);
    let (mut node, mut listpack) = (Vec::new(), Listpack::default());
    for run in entries.by_node() {
        node.clear();
        node.extend(run);
        write_node(&node, &mut listpack, encoder);
    }
    write_counters_and_groups(stream, encoder);
}

pub(super) fn write_node(entries: &[Entry], listpack: &mut Listpack, encoder: &mut Encoder) {
    encoder.plain_string(&entries[0].id.to_bytes());
    encoder.string(pack(entries, listpack));
}

pub(super) fn write_counters_and_groups(stream: &Stream, encoder: &mut Encoder) {
    let entries = stream.entries();
    encoder.length(entries.len as u64);
    for id in [entries.last_id, entries.first_id(), entries.max_deleted] {
        write_id(id, encoder);
    }
    encoder.length(entries.added as u64);
    encoder.length(stream.groups().len() as u64);
    for (name, group) in stream.groups() {
        encoder.plain_string(name);
        write_group(group, encoder);
    }
}

fn write_id(id: Id, encoder: &mut Encoder) {
    encoder.length(id.millis);
    encoder.length(id.sequence);
}

fn pack<'a>(entries: &[Entry], listpack: &'a mut Listpack) -> &'a [u8] {
    let (base, names) = (entries[0].id, entries[0].fields().map(|(name, _)| name));
    listpack.start();
    for count in [entries.len(), 0, names.len()] {
        listpack.integer(count as i64);
    }
    names.clone().for_each(|name| listpack.string(name));
    listpack.integer(0);
    for entry in entries {
        let count = entry.fields().len() as i64;
        let shares = entry.fields().map(|(name, _)| name).eq(names.clone());
        listpack.integer(if shares { SAME_NAMES } else { 0 });
        listpack.integer(entry.id.millis.wrapping_sub(base.millis) as i64);
        listpack.integer(entry.id.sequence.wrapping_sub(base.sequence) as i64);
        if !shares {
            listpack.integer(count);
        }
        for (name, value) in entry.fields() {
            if !shares {
                listpack.string(name);
            }
            listpack.string(value);
        }
        listpack.integer(if shares { count + 3 } else { 2 * count + 4 });
    }
    listpack.finish()
}

fn write_group(group: &Group, encoder: &mut Encoder) {
    write_id(group.last_id, encoder);
    encoder.length(group.entries_read.unwrap_or(-1) as u64);
    encoder.length(group.pending().len() as u64);
    for (id, delivery) in group.pending() {
        encoder.out.extend_from_slice(&id.to_bytes());
        encoder.out.extend_from_slice(&delivery.time.to_le_bytes());
        encoder.length(delivery.count);
    }
    encoder.length(group.consumers().len() as u64);
    for (name, consumer) in group.consumers() {
        encoder.plain_string(name);
        encoder.out.extend_from_slice(&consumer.seen.to_le_bytes());
        encoder.length(consumer.pending().len() as u64);
        consumer.pending().iter().for_each(|id| encoder.out.extend_from_slice(&id.to_bytes()));
    }
}

pub(super) fn read(
    source: &mut impl Source,
    type_byte: u8,
    spare: &mut Vec<u8>,
    limits: NodeLimits,
) -> Result<Stream> {
    let mut stream = Stream::new();
    for _ in 0..source.length()? {
        let base = source.string(spare)?.try_into().or(Err(Fault::Invalid(BAD_NODE)))?;
        unpack(Id::from_bytes(base), source.string(spare)?, &mut stream, limits)?;
    }
    let (len, last_id) = (source.length()?, read_id(source)?);
    require(len == stream.entries().len as u64, "a stream has the wrong length")?;
    require(last_id >= stream.last_id(), "a stream has an entry above its last ID")?;
    if type_byte == types::STREAM_1 {
        stream.set_counters(last_id, len as i64, Id::ZERO);
    } else {
        let (_first_id, max_deleted) = (read_id(source)?, read_id(source)?);
        stream.set_counters(last_id, source.length()? as i64, max_deleted);
    }
    for _ in 0..source.length()? {
        let (name, last_id) = (source.string(spare)?.to_vec(), read_id(source)?);
        let entries_read = match type_byte {
            types::STREAM_1 => stream.entries().tally().added_up_to(last_id),
            _ => Some(source.length()? as i64).filter(|&read| read != -1),
        };
        let mut group = Group::new(last_id, entries_read);
        read_consumers(source, type_byte, spare, &mut group)?;
        require(stream.add_group(&name, group), "a stream has two groups of one name")?;
    }
    if type_byte >= types::REDIS_STREAM_4 {
        skip_producers(source, spare)?;
    }
    Ok(stream)
}

/// Reads past what Redis keeps for `XADD IDMP`, which Pinion lacks: two limits, each producer's recent
/// messages with the IDs of their entries, and two counters.
fn skip_producers(source: &mut impl Source, spare: &mut Vec<u8>) -> Result {
    source.skip_lengths(2)?;
    for _ in 0..source.length()? {
        source.skip_strings(1, spare)?;
        for _ in 0..source.length()? {
            source.skip_strings(1, spare)?;
            read_id(source)?;
        }
    }
    source.skip_lengths(2)
}

fn read_id(source: &mut impl Source) -> Result<Id> {
    Ok(Id { millis: source.length()?, sequence: source.length()? })
}

/// The elements of a listpack that are yet to be read.
struct Elements<'a>(&'a [Text<'a>]);

impl<'a> Elements<'a> {
    fn take(&mut self, count: usize) -> Result<&'a [Text<'a>]> {
        self.0.split_off(..count).ok_or(Fault::Invalid(BAD_NODE))
    }

    fn integer(&mut self) -> Result<i64> {
        number::parse_i64(&self.take(1)?[0]).ok_or(Fault::Invalid(BAD_NODE))
    }

    /// A count of things that are all still to come.
    fn count(&mut self) -> Result<usize> {
        let count = usize::try_from(self.integer()?).ok();
        count.filter(|&count| count <= self.0.len()).ok_or(Fault::Invalid(BAD_NODE))
    }
}

/// Appends a node's live entries.
fn unpack(base: Id, block: &[u8], stream: &mut Stream, limits: NodeLimits) -> Result {
    let mut all = Vec::new();
    Packing::Listpack.unpack(block, |element| {
        all.push(element);
        Ok(())
    })?;
    let mut rest = Elements(&all);
    let (live, deleted, name_count) = (rest.count()?, rest.count()?, rest.count()?);
    let names = rest.take(name_count)?;
    require(rest.integer()? == 0, BAD_NODE)?;
    let shared = live.saturating_mul(names.iter().map(|name| name.len()).sum());
    require(shared / MAX_EXPANSION <= block.len(), "a stream's node expands too much")?;
    let (mut fields, mut appended) = (Vec::new(), 0);
    for _ in 0..live + deleted {
        let (before, flags) = (rest.0.len(), rest.integer()?);
        let millis = base.millis.wrapping_add_signed(rest.integer()?);
        let id = Id { millis, sequence: base.sequence.wrapping_add_signed(rest.integer()?) };
        fields.clear();
        if flags & SAME_NAMES == 0 {
            let count = rest.count()?;
            fields.extend(rest.take(2 * count)?.iter().map(|text| Arg::Bytes(text)));
        } else {
            let pairs = names.iter().zip(rest.take(name_count)?);
            fields.extend(pairs.flat_map(|(name, value)| [Arg::Bytes(name), Arg::Bytes(value)]));
        }
        let taken = before - rest.0.len();
        require(rest.integer()? == taken as i64 && !fields.is_empty(), BAD_NODE)?;
        if flags & DELETED == 0 {
            require(id > stream.last_id(), "a stream's entries are out of order")?;
            require(stream.append(id, &fields, limits), "a stream's entry is too large")?;
            appended += 1;
        }
    }
    require(rest.0.is_empty() && appended == live, BAD_NODE)
}

fn read_consumers(
    source: &mut impl Source,
    type_byte: u8,
    spare: &mut Vec<u8>,
    group: &mut Group,
) -> Result {
    let mut unowned = BTreeMap::new();
    for _ in 0..source.length()? {
        let id = Id::from_bytes(source.array()?);
        require(unowned.insert(id, (source.signed(8)?, source.length()?)).is_none(), BAD_PENDING)?;
    }
    for _ in 0..source.length()? {
        let (name, is_new) = group.enrol(source.string(spare)?, 0);
        require(is_new, "a stream's group has two consumers of one name")?;
        let seen = source.signed(8)?;
        let active = if type_byte >= types::STREAM_3 { source.signed(8)? } else { seen };
        if let Some(consumer) = group.consumer_mut(&name) {
            (consumer.seen, consumer.active) = (seen, (active != -1).then_some(active));
        }
        for _ in 0..source.length()? {
            let id = Id::from_bytes(source.array()?);
            let (time, count) = unowned.remove(&id).ok_or(Fault::Invalid(BAD_PENDING))?;
            group.deliver(id, &name, time, count);
        }
    }
    // Entries that `XNACK` has released have no owner, which Redis shows as a consumer without a name.
    // Here they get such a consumer, and stay pending for others to claim.
    for _ in 0..if type_byte >= types::REDIS_STREAM_5 { source.length()? } else { 0 } {
        let id = Id::from_bytes(source.array()?);
        let (time, count) = unowned.remove(&id).ok_or(Fault::Invalid(BAD_PENDING))?;
        let (nameless, _) = group.enrol(b"", 0);
        group.deliver(id, &nameless, time, count);
    }
    require(unowned.is_empty(), BAD_PENDING)
}
