//! The settings that commands on data follow.

use pinion_store::Store;
use pinion_store::pubsub::NotifyFlags;

use super::Config;

/// The most that `proto-max-bulk-len` can allow.
const LONGEST_STRING: usize = 512 << 20;

impl Config {
    /// One shard's share of `tracking-table-max-keys`, unless there is no limit.
    pub(crate) fn tracked_keys_on(&self, shard: usize, shards: usize) -> Option<usize> {
        let limit = self.tracking_table_max_keys;
        (limit > 0).then(|| limit / shards + usize::from(shard < limit % shards))
    }

    pub(crate) fn apply_to_store(&self, store: &mut Store, is_loading: bool) {
        // The files may have been written under a higher limit.
        store.max_string_len = if is_loading { LONGEST_STRING } else { self.proto_max_bulk_len };
        store.set_policy(self.maxmemory_policy);
        if !self.appendonly {
            store.record_effects(false);
        }
        // What the files replay is no news.
        store.set_notify_flags(match is_loading {
            true => NotifyFlags::default(),
            false => self.notify_keyspace_events,
        });
    }
}
