//! One shard's data.
