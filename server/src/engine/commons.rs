//! What all shards' engines reach: the queues between them, their parked partitions, and the lane.

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::Message;
use crate::mesh::{Mesh, Sleepers, Spot};
use crate::partition::{Partition, Work};
use crate::round::Lane;

pub(crate) struct Commons {
    pub(super) mail: Arc<Mesh<Message>>,
    pub(super) work: Arc<Mesh<Work>>,
    pub(super) sleepers: Arc<Sleepers>,
    /// Each is vacant until its shard's engine is made. A lone shard never parks its own.
    pub(super) partitions: Box<[CachePadded<Spot<Partition>>]>,
    pub(super) lane: Lane,
}

impl Commons {
    /// Each queue has room for `capacity` messages.
    pub(crate) fn new(shards: usize, capacity: usize) -> Arc<Self> {
        Arc::new(Self {
            mail: Mesh::new(shards, capacity),
            work: Mesh::new(shards, capacity),
            sleepers: Arc::new(Sleepers::new(shards)),
            partitions: (0..shards).map(|_| Spot::vacant().into()).collect(),
            lane: Lane::default(),
        })
    }
}
