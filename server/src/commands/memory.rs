//! Where the memory goes: `MEMORY STATS`, `MEMORY DOCTOR`, and the same figures for `INFO`.

use std::sync::atomic::Ordering::Relaxed;

use pinion_protocol::Reply;
use pinion_store::Keyspace;
use pinion_store::spec::{Args, Flags, Result};

use super::Handler::Global;
use super::process::Usage;
use super::server::server;
use super::{Session, SessionCommand, integer_entry};

const MB: usize = 1 << 20;

pub(super) const COMMANDS: &[SessionCommand] = &[
    server("memory|stats", 2, Flags::NONE, Global(stats))
        .doc("", "Divides the memory in use into data and overheads."),
    server("memory|doctor", 2, Flags::NONE, Global(doctor))
        .doc("", "Reports in words what looks wrong with the use of memory."),
];

/// In bytes, except for the counts of keys and connections.
#[derive(Default)]
pub(super) struct Breakdown {
    pub(super) used: usize,
    pub(super) peak: usize,
    pub(super) resident: Option<usize>,
    pub(super) at_start: usize,
    /// What connections have received and not run, or answered and not sent.
    pub(super) client_buffers: usize,
    pub(super) log_buffers: usize,
    /// For each database with keys: its number, and the overheads of its table and its deadlines.
    databases: Vec<(usize, [usize; 2])>,
    keys: usize,
}

impl Breakdown {
    pub(super) fn read(session: &Session, keys: &mut Keyspace) -> Self {
        let (shared, used) = (session.shared, pinion_store::memory::allocated_bytes());
        let mut totals = vec![(0, [0; 2]); session.config.databases];
        for store in keys.stores_at_hand() {
            for (total, (size, more)) in totals.iter_mut().zip(store.sizes().zip(store.overheads()))
            {
                *total = (total.0 + size.keys, [total.1[0] + more[0], total.1[1] + more[1]]);
            }
        }
        let mut clients = shared.clients();
        // The channels of a connection share its buffers.
        clients.sort_unstable_by_key(|info| info.endpoints.descriptor);
        clients.dedup_by_key(|info| info.endpoints.descriptor);
        let queued = clients.iter().map(|info| &info.endpoints);
        let queued = queued.map(|it| (it.input_queued.get() + it.output_queued.get()) as usize);
        let filled = totals.iter().enumerate().filter(|(_, total)| total.0 > 0);
        Self {
            used,
            peak: shared.budget.peak(used),
            resident: Usage::read().map(|usage| usage.resident_bytes as usize),
            at_start: shared.budget.empty.load(Relaxed),
            client_buffers: queued.sum(),
            log_buffers: shared.disk.queued_effects.load(Relaxed),
            databases: filled.map(|(number, total)| (number, total.1)).collect(),
            keys: totals.iter().map(|total| total.0).sum(),
        }
    }

    pub(super) fn overhead(&self) -> usize {
        let tables: usize = self.databases.iter().flat_map(|(_, overheads)| overheads).sum();
        (self.at_start + self.client_buffers + self.log_buffers + tables).min(self.used)
    }

    /// As in Redis, all that is not known to be overhead.
    pub(super) fn dataset(&self) -> usize {
        self.used - self.overhead()
    }

    fn since_start(&self) -> usize {
        self.used.saturating_sub(self.at_start)
    }

    pub(super) fn dataset_percentage(&self) -> f64 {
        100.0 * self.dataset() as f64 / self.since_start().max(1) as f64
    }

    pub(super) fn peak_percentage(&self) -> f64 {
        100.0 * self.used as f64 / self.peak.max(1) as f64
    }

    /// The resident size as a multiple of the memory in use, and their difference.
    pub(super) fn fragmentation(&self) -> Option<(f64, i64)> {
        let resident = self.resident?;
        Some((resident as f64 / self.used.max(1) as f64, resident as i64 - self.used as i64))
    }

    /// What looks wrong, under a limit of `maxmemory` bytes.
    fn findings(&self, maxmemory: usize) -> Vec<String> {
        // Smaller amounts are within what the program and its rings take anyway.
        const NOTABLE: usize = 64 * MB;
        let (used, mut findings) = (self.used / MB, Vec::new());
        let far_exceeds_use = |bytes: usize| bytes > self.used + NOTABLE.max(self.used / 2);
        if far_exceeds_use(self.peak) {
            findings.push(format!(
                "Peak memory: {} MB were once in use, and {used} MB are now. Size the machine and \
                 maxmemory for the peak.",
                self.peak / MB
            ));
        }
        if let Some(resident) = self.resident.filter(|&resident| far_exceeds_use(resident)) {
            findings.push(format!(
                "Fragmentation: {} MB are resident for {used} MB in use. Empty pages are given back \
                 within seconds; half-empty ones are compacted only under maxmemory.",
                resident / MB
            ));
        }
        if self.client_buffers > NOTABLE / 4 {
            findings.push(format!(
                "Client buffers: {} MB wait to be run or sent. See qbuf and omem in CLIENT LIST.",
                self.client_buffers / MB
            ));
        }
        if self.log_buffers > NOTABLE / 4 {
            let queued = self.log_buffers / MB;
            findings.push(format!("Slow disk: {queued} MB wait to be written to the log."));
        }
        if maxmemory > 0 && self.used > maxmemory / 10 * 9 {
            findings.push(format!(
                "Near maxmemory: {used} of {} MB are in use. At the limit, keys are evicted or \
                 writes are refused.",
                maxmemory / MB
            ));
        }
        findings
    }
}

fn stats(session: &mut Session, keys: &mut Keyspace, _: Args, reply: &mut Reply) -> Result {
    let memory = Breakdown::read(session, keys);
    let fragmentation = memory.fragmentation();
    let sizes = [
        ("peak.allocated", memory.peak),
        ("total.allocated", memory.used),
        ("startup.allocated", memory.at_start),
        ("replication.backlog", 0),
        ("clients.slaves", 0),
        ("clients.normal", memory.client_buffers),
        ("aof.buffer", memory.log_buffers),
        ("overhead.total", memory.overhead()),
        ("keys.count", memory.keys),
        ("keys.bytes-per-key", memory.since_start().checked_div(memory.keys).unwrap_or(0)),
        ("dataset.bytes", memory.dataset()),
    ];
    let shares = [
        ("dataset.percentage", memory.dataset_percentage()),
        ("peak.percentage", memory.peak_percentage()),
    ];
    let optional = memory.databases.len() + fragmentation.map_or(0, |_| 2);
    reply.map(sizes.len() + shares.len() + optional);
    sizes.into_iter().for_each(|(name, bytes)| integer_entry(reply, name, bytes as i64));
    for &(number, [table, deadlines]) in &memory.databases {
        reply.bulk(format!("db.{number}").as_bytes());
        reply.map(2);
        integer_entry(reply, "overhead.hashtable.main", table as i64);
        integer_entry(reply, "overhead.hashtable.expires", deadlines as i64);
    }
    let ratio = fragmentation.map(|(ratio, _)| ("fragmentation", ratio));
    for (name, share) in shares.into_iter().chain(ratio) {
        reply.bulk(name.as_bytes());
        reply.double(share);
    }
    fragmentation.inspect(|&(_, bytes)| integer_entry(reply, "fragmentation.bytes", bytes));
    Ok(())
}

fn doctor(session: &mut Session, keys: &mut Keyspace, _: Args, reply: &mut Reply) -> Result {
    let findings = Breakdown::read(session, keys).findings(session.config.maxmemory);
    let report = match findings.is_empty() {
        true => "Nothing looks wrong with the use of memory.\n".to_owned(),
        false => findings.iter().map(|finding| format!("* {finding}\n")).collect(),
    };
    reply.verbatim(report.as_bytes());
    Ok(())
}

#[test]
fn each_finding_has_its_cause() {
    let sound = || Breakdown { used: 200 * MB, resident: Some(250 * MB), ..Breakdown::default() };
    assert!(sound().findings(400 * MB).is_empty());
    for (memory, limit, start) in [
        (Breakdown { peak: 400 * MB, ..sound() }, 0, "Peak memory: 400 MB"),
        (Breakdown { resident: Some(400 * MB), ..sound() }, 0, "Fragmentation: 400 MB"),
        (Breakdown { client_buffers: 20 * MB, ..sound() }, 0, "Client buffers: 20 MB"),
        (Breakdown { log_buffers: 20 * MB, ..sound() }, 0, "Slow disk: 20 MB"),
        (sound(), 210 * MB, "Near maxmemory: 200 of 210 MB"),
    ] {
        assert!(
            matches!(&memory.findings(limit)[..], [only] if only.starts_with(start)),
            "{start}"
        );
    }
}
