//! The settings that commands on data follow.

use pinion_store::Store;
use pinion_store::pubsub::NotifyFlags;
use pinion_store::tuning::{ListLimits, NodeLimits, RowLimits, SetLimits, SortedSetLimits, Tuning};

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
        store.dialect = self.rdb_dialect;
        store.set_policy(self.maxmemory_policy);
        if !self.appendonly {
            store.record_effects(false);
        }
        // What the files replay is no news.
        store.set_notify_flags(match is_loading {
            true => NotifyFlags::default(),
            false => self.notify_keyspace_events,
        });
        // Only `DEBUG` sets this.
        let plain_from = store.tuning.list.plain_from;
        store.tuning = self.tuning();
        store.tuning.list.plain_from = plain_from;
    }

    fn tuning(&self) -> Tuning {
        Tuning {
            hash: RowLimits::new(self.hash_max_listpack_entries, self.hash_max_listpack_value),
            set: SetLimits::new(
                self.set_max_intset_entries,
                self.set_max_listpack_entries,
                self.set_max_listpack_value,
            ),
            sorted_set: SortedSetLimits::new(
                self.zset_max_listpack_entries,
                self.zset_max_listpack_value,
            ),
            list: ListLimits::new(self.list_max_listpack_size),
            stream: NodeLimits::new(self.stream_node_max_entries, self.stream_node_max_bytes),
            sparse_bytes: self.hll_sparse_max_bytes,
        }
    }
}
