//! The threads that fault pages in for the shards.

use std::io;
use std::sync::mpsc::{SyncSender, sync_channel};

use pinion_store::memory::Prefault;

use super::placement::prefer_node;

/// Keys spread evenly, so all shards' tables grow at about the same moment. A pager clears memory
/// about ten times as fast as a resize fills it.
const SHARDS_PER_PAGER: usize = 8;
/// A shard whose request does not fit faults that page in itself.
const QUEUE_CAPACITY: usize = 32 * SHARDS_PER_PAGER;

/// Given each shard's NUMA node, returns each shard's pager, which takes memory from that node.
/// Pagers inherit the caller's CPUs, so it must not be pinned. Each ends with its last shard.
pub(crate) fn start(nodes: &[Option<usize>]) -> io::Result<Vec<SyncSender<Prefault>>> {
    let mut pagers: Vec<SyncSender<Prefault>> = Vec::new();
    for (shard, leader) in leaders(nodes).enumerate() {
        let is_first = leader == shard;
        pagers.push(if is_first { spawn(shard, nodes[shard])? } else { pagers[leader].clone() });
    }
    Ok(pagers)
}

/// For each shard, the first of those that share its pager.
fn leaders(nodes: &[Option<usize>]) -> impl Iterator<Item = usize> {
    (0..nodes.len()).map(|shard| {
        let on_node = (0..=shard).filter(|&other| nodes[other] == nodes[shard]);
        on_node.step_by(SHARDS_PER_PAGER).last().unwrap_or(shard)
    })
}

fn spawn(leader: usize, node: Option<usize>) -> io::Result<SyncSender<Prefault>> {
    let (pager, requests) = sync_channel(QUEUE_CAPACITY);
    std::thread::Builder::new().name(format!("pager-{leader}")).spawn(move || {
        // The node's shards meet the same failure, and report it.
        let _ = node.map(prefer_node);
        requests.into_iter().for_each(Prefault::run);
    })?;
    Ok(pager)
}

#[test]
fn a_pager_serves_a_few_shards_of_one_node() {
    let nodes = Vec::from_iter((0..20).map(|shard| Some(shard % 2)));
    let expected = [[0, 1].repeat(8), [16, 17].repeat(2)].concat();
    assert_eq!(Vec::from_iter(leaders(&nodes)), expected);
}
