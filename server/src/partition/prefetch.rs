//! Loading what ops will need, a batch at a time.

use pinion_protocol::Arg;
use pinion_store::Store;
use pinion_store::lookahead::{Trail, look_ahead};
use pinion_store::memory::prefetch_all;

use crate::round::Op;

const MAX_BATCH: usize = 128;
/// How many ops ahead a slot is brought into the first-level cache.
const LEAD: usize = 3;
/// A part with fewer ops is too short to hide its own waits.
const SHORT_PART: usize = 8;
/// So many bytes of an argument are prefetched. The processor follows on from there by itself.
const LONGEST_ARG: usize = 512;

pub(crate) struct Prefetcher {
    trails: [Trail; MAX_BATCH],
    /// The batch is the ops of the part from `first` to before `end`.
    first: usize,
    end: usize,
}

impl Default for Prefetcher {
    fn default() -> Self {
        Self { trails: [Trail::default(); _], first: 0, end: 0 }
    }
}

impl Prefetcher {
    /// Call before a part.
    pub(super) fn restart(&mut self) {
        self.end = 0;
    }

    /// Call before each op. `remote_args` are those of a part that another core has decoded.
    #[inline(always)]
    pub(super) fn advance(
        &mut self,
        store: &Store,
        ops: &[Op],
        running: usize,
        remote_args: Option<&[Arg]>,
    ) {
        if running >= self.end {
            // Batches of equal length, so that the last is not too short.
            let left = ops.len() - running;
            (self.first, self.end) = (running, running + left.div_ceil(left.div_ceil(MAX_BATCH)));
            if left > 1 {
                self.begin_batch(store, &ops[self.first..self.end], remote_args);
            }
        }
        if running + LEAD < self.end {
            self.trails[(running + LEAD - self.first) % MAX_BATCH].approach();
        }
    }

    #[inline(never)]
    fn begin_batch(&mut self, store: &Store, ops: &[Op], remote_args: Option<&[Arg]>) {
        let keys = ops.iter().map(|op| (store, op.database.into(), op.hash));
        let Some(all) = remote_args else { return look_ahead(keys, &mut self.trails) };
        let first_args = |op: &Op| &op.args(all).rest(0)[..(op.arg_count as usize).min(3)];
        prefetch_all(ops);
        ops.iter().map(first_args).for_each(prefetch_all);
        look_ahead(keys, &mut self.trails);
        for bytes in ops
            .iter()
            .flat_map(|op| first_args(op).iter().skip(op.hashed.into()))
            .map(|arg| arg.bytes())
        {
            prefetch_all(&bytes[..bytes.len().min(LONGEST_ARG)]);
        }
    }

    /// Prefetches for all the short parts at once. With many shards, most parts are short.
    pub(super) fn start_short_parts<'a>(
        &mut self,
        store: &Store,
        parts: impl Iterator<Item = &'a [Op]> + Clone,
    ) {
        let ops = parts.filter(|ops| ops.len() < SHORT_PART).flatten();
        look_ahead(ops.map(|op| (store, op.database.into(), op.hash)), &mut self.trails);
    }
}
