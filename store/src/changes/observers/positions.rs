//! Fixing the point in each stream after which a blocked `XREAD` waits for entries.

use pinion_protocol::Arg;

use crate::keyspace::Keyspace;
use crate::spec::{Args, KeySpec, OwnedArgs};
use crate::types::stream::{Id, Stream};

/// The arguments of a stream command that starts to wait, with each `$` replaced by its stream's
/// last ID. None if there is no `$`. `streams` says where the command's keys are.
pub(super) fn pin_positions(keys: &Keyspace, streams: &KeySpec, args: Args) -> Option<OwnedArgs> {
    let streams = streams.positions(&args);
    let first_id = args.len() - streams.len();
    if !args.rest(first_id).contains(&Arg::Bytes(b"$")) {
        return None;
    }
    let mut pinned = OwnedArgs::new(&args[..first_id]);
    for (at, &id) in streams.zip(args.rest(first_id)) {
        let stream = keys.peek(args.key(at)).and_then(|value| Stream::of(value).ok());
        let last = stream.map_or(Id::ZERO, Stream::last_id).text();
        pinned.extend(&[if id.bytes() == b"$" { Arg::Bytes(&last) } else { id }]);
    }
    Some(pinned)
}
