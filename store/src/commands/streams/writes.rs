//! Adding and trimming entries.

use pinion_protocol::{Arg, Reply};

use super::deletions::{keyword_of, parse_references};
use super::ids::{self, Wanted};
use super::{NO_SUCH_KEY, edit, stream};
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Error, Flags, Result};
use crate::types::Large;
use crate::types::litter::Litter;
use crate::types::stream::{Id, Keep, References, Stream, Trim};
use crate::types::value::Text;

const TRIMMED: Event = Event::stream("xtrim");

pub(super) const COMMANDS: &[DataCommand] = &[
    stream("xadd", -5, Flags::FAST_GROW.and(Flags::LOGS_ITSELF), Whole(xadd))
        .key(1, Access::UPDATE)
        .doc(
            "key [NOMKSTREAM] [KEEPREF|DELREF|ACKED] \
             [<MAXLEN|MINID> [=|~] threshold [LIMIT count]] <*|id> field value [field value ...]",
            "Puts an entry at the end of a stream, and may trim its start.",
        ),
    stream("xtrim", -4, Flags::WRITE.and(Flags::LOGS_ITSELF), Whole(xtrim))
        .key(1, Access::DELETE)
        .doc(
            "key <MAXLEN|MINID> [=|~] threshold [LIMIT count] [KEEPREF|DELREF|ACKED]",
            "Drops a stream's oldest entries, down to a length or up to an ID.",
        ),
    stream("xsetid", -3, Flags::FAST_GROW, Whole(xsetid)).key(1, Access::UPDATE).doc(
        "key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]",
        "Overwrites the last ID and the counters of a stream.",
    ),
];

/// The options that `XADD` and `XTRIM` share.
#[derive(Default)]
struct TrimOptions {
    keep: Option<Keep>,
    is_rough: bool,
    limit: Option<usize>,
    references: Option<References>,
}

impl TrimOptions {
    /// Reads the option at `at`, if there is one, and returns where the next argument is.
    fn take(&mut self, args: Args, at: usize) -> Result<Option<usize>> {
        let amount =
            |at, negative| usize::try_from(args.integer(at)?).or(Err(Error::new(negative)));
        if self.references.is_none()
            && let Some(references) = parse_references(args[at])
        {
            self.references = Some(references);
            return Ok(Some(at + 1));
        }
        let [option, next, more @ ..] = args.rest(at) else { return Ok(None) };
        if option.is("limit") {
            self.limit = Some(amount(at + 1, "ERR The LIMIT argument must be >= 0.")?);
            return Ok(Some(at + 2));
        }
        let by_length = option.is("maxlen");
        if !by_length && !option.is("minid") {
            return Ok(None);
        }
        if self.keep.is_some() {
            return Err(Error::new(
                "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
            ));
        }
        let has_sign = !more.is_empty() && matches!(next.bytes(), b"~" | b"=");
        let at = at + 1 + usize::from(has_sign);
        self.is_rough = has_sign && next.bytes() == b"~";
        self.keep = Some(match by_length {
            true => Keep::Newest(amount(at, "ERR The MAXLEN argument must be >= 0.")?),
            false => Keep::From(ids::exact(args[at])?),
        });
        Ok(Some(at + 1))
    }

    #[inline]
    fn finish(&self, is_xtrim: bool, keys: &mut Keyspace) -> Result<Option<Trim>> {
        let mistake = match (self.keep, self.limit) {
            (None, Some(1..)) => "LIMIT cannot be used without specifying a trimming strategy",
            (None, _) if is_xtrim => "XTRIM must be called with a trimming strategy",
            // Redis logs a rough trim as an exact one, and leaves its limit in.
            (_, Some(_)) if !self.is_rough && !keys.is_replay() => {
                "LIMIT cannot be used without the special ~ option"
            }
            (keep, limit) => {
                let limit = limit.unwrap_or(keys.tuning().stream.trimmed as usize);
                let rough_limit =
                    self.is_rough.then_some(if limit == 0 { usize::MAX } else { limit });
                return Ok(keep.map(|keep| Trim { keep, rough_limit }));
            }
        };
        Err(format!("ERR syntax error, {mistake}").into())
    }
}

/// What a trim has done.
struct Trimmed {
    removed: usize,
    /// With `references`, a trim to this has the same effect on any layout of nodes.
    keep: Keep,
    references: References,
}

impl Trimmed {
    /// Trims the stream. `None` if that removes nothing.
    #[inline]
    fn by(
        trim: Trim,
        references: Option<References>,
        stream: &mut Stream,
        litter: &mut Litter,
    ) -> Option<Self> {
        let references = references.unwrap_or(References::Keep);
        let (removed, keep) = if references == References::Keep {
            (stream.trim(trim, litter), Keep::Newest(stream.len()))
        } else {
            let (removed, last) = stream.trim_with(trim, references);
            (removed, last.next().map_or(Keep::Newest(0), Keep::From))
        };
        (removed > 0).then_some(Self { removed, keep, references })
    }

    /// What a trim removes can depend on the nodes, which a restart may lay out anew.
    fn log(&self, keys: &mut Keyspace, key: &[u8]) {
        let (strategy, threshold): (&[u8], &[u8]) = match self.keep {
            Keep::Newest(len) => (b"MAXLEN", &Text::digits(len as i64)),
            Keep::From(first) => (b"MINID", &first.text()),
        };
        let words = [b"XTRIM", key, strategy, threshold, keyword_of(self.references).as_bytes()];
        keys.log_effect(&words[..words.len() - usize::from(self.references == References::Keep)]);
    }
}

fn xadd(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (mut options, mut may_create, mut at) = (TrimOptions::default(), true, 2);
    let wanted = loop {
        match args.get(at) {
            None | Some(Arg::Bytes(b"*")) => break Wanted::Any,
            Some(_) if let Some(next) = options.take(args, at)? => at = next,
            Some(arg) if arg.is("nomkstream") => (may_create, at) = (false, at + 1),
            Some(&arg) => break ids::wanted(arg)?,
        }
    };
    let trim = options.finish(false, keys)?;
    let fields = args.get(at + 1..).unwrap_or_default();
    if fields.is_empty() || !fields.len().is_multiple_of(2) {
        return Err(Error::wrong_arity("xadd"));
    }
    if wanted == Wanted::Exactly(Id::ZERO) {
        return Err(Error::new("ERR The ID specified in XADD must be greater than 0-0"));
    }
    let (now, limits) = (keys.now.max(0) as u64, keys.tuning().stream);
    let mut slot = keys.slot(args.key(1));
    if !may_create && slot.value().is_none() {
        reply.null();
        return Ok(());
    }
    let (create, mut litter) = (|| Stream::new().into_value(), Litter::default());
    let (id, trimmed) = slot.update(Event::stream("xadd"), create, |value| {
        let stream = Stream::of_mut(value)?;
        let id = next_id(stream.last_id(), wanted, now)?;
        if !stream.append(id, fields, limits) {
            return Err(Error::new("ERR Elements are too large to be stored"));
        }
        Ok((id, trim.and_then(|trim| Trimmed::by(trim, options.references, stream, &mut litter))))
    })?;
    if trimmed.is_some() {
        slot.dispose(litter);
        slot.announce(TRIMMED);
    }
    let id = id.text();
    reply.bulk(&id);
    if keys.is_logging() {
        log_entry(keys, args.bytes(1), &id, fields);
        trimmed.iter().for_each(|trimmed| trimmed.log(keys, args.bytes(1)));
    }
    Ok(())
}

#[inline]
fn next_id(last: Id, wanted: Wanted, now: u64) -> Result<Id> {
    const EXHAUSTED: Error =
        Error::new("ERR The stream has exhausted the last possible ID, unable to add more items");
    let least = last.next().ok_or(EXHAUSTED)?;
    let first_in = |millis| least.max(Id { millis, sequence: 0 });
    match wanted {
        Wanted::Any => Ok(first_in(now)),
        Wanted::InMillisecond(millis) if millis >= least.millis => Ok(first_in(millis)),
        Wanted::Exactly(id) if id >= least => Ok(id),
        _ => Err(Error::new(
            "ERR The ID specified in XADD is equal or smaller than the target stream top item",
        )),
    }
}

fn log_entry(keys: &mut Keyspace, key: &[u8], id: &[u8], fields: &[Arg]) {
    let words = [b"XADD", key, id].into_iter().chain(fields.iter().map(|field| field.bytes()));
    let mut few: [&[u8]; 24] = Default::default();
    if 3 + fields.len() > few.len() {
        return keys.log_effect(&Vec::from_iter(words));
    }
    let count = few.iter_mut().zip(words).map(|(place, word)| *place = word).count();
    keys.log_effect(&few[..count]);
}

fn xtrim(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let (mut options, mut at) = (TrimOptions::default(), 2);
    while at < args.len() {
        at = options.take(args, at)?.ok_or(Error::SYNTAX)?;
    }
    let trim = options.finish(true, keys)?.ok_or(Error::SYNTAX)?;
    let (mut slot, mut litter) = (keys.slot(args.key(1)), Litter::default());
    let cut = |stream: &mut Stream| Ok(Trimmed::by(trim, options.references, stream, &mut litter));
    let trimmed = edit(&mut slot, cut)?.flatten();
    slot.dispose(litter);
    if let Some(trimmed) = &trimmed {
        slot.announce(TRIMMED);
        trimmed.log(keys, args.bytes(1));
    }
    reply.integer(trimmed.map_or(0, |trimmed| trimmed.removed as i64));
    Ok(())
}

fn xsetid(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let too_small =
        |than| Err(format!("ERR The ID specified in XSETID is smaller than {than}").into());
    let (id, mut added, mut max_deleted) = (ids::exact(args[2])?, None, Id::ZERO);
    for option in args.rest(3).chunks(2) {
        match *option {
            [name, count] if name.is("entriesadded") => {
                added = Some(count.to_i64().ok_or(Error::NOT_AN_INTEGER)?);
                if added < Some(0) {
                    return Err(Error::new("ERR entries_added must be positive"));
                }
            }
            [name, deleted] if name.is("maxdeletedid") => {
                max_deleted = ids::exact(deleted)?;
                if id < max_deleted {
                    return too_small("the provided max_deleted_entry_id");
                }
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let mut slot = keys.slot(args.key(1));
    let set = edit(&mut slot, |stream| {
        let entries = stream.entries();
        if id < entries.max_deleted {
            return too_small("current max_deleted_entry_id");
        }
        if entries.last().is_some_and(|last| id < last.id) {
            return too_small("the target stream top item");
        }
        if added.is_some_and(|added| added < entries.len as i64) {
            return Err(Error::new(
                "ERR The entries_added specified in XSETID is smaller than the target stream length",
            ));
        }
        let max_deleted = if max_deleted == Id::ZERO { entries.max_deleted } else { max_deleted };
        stream.set_counters(id, added.unwrap_or(entries.added), max_deleted);
        Ok(())
    })?;
    set.ok_or(NO_SUCH_KEY)?;
    slot.announce_unwatched(Some(Event::stream("xsetid")));
    reply.ok();
    Ok(())
}
