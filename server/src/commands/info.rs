//! `INFO`, with Redis's names in Redis's order. A field is there only if it is measured, or true
//! because the feature that would change it does not exist.

use std::fmt::{Display, Write};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use pinion_protocol::Reply;
use pinion_store::pubsub::Feed;
use pinion_store::spec::{Args, Result};
use pinion_store::{Counters, DatabaseSize, Keyspace};

use super::memory::Breakdown;
use super::modules::{MODULES, Module};
use super::process::{Usage, operating_system, total_memory};
use super::server::store_of;
use super::{REDIS_VERSION, Session};
use crate::base::host::{MICROSECOND, MILLISECOND, SECOND};
use crate::base::text::escape_controls;
use crate::base::{Counter, lock};
use crate::client::{Endpoints, Labels};
use crate::shared::disk::Timing;
use crate::shared::stats::Stats;
use crate::shared::{ErrorCounts, Summary};

type Section = fn(&Session, &mut Keyspace, &mut Lines);

/// Long, and so left out unless they are asked for.
const ON_REQUEST: [&str; 2] = ["Commandstats", "Latencystats"];

const SECTIONS: [(&str, Section); 14] = [
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", persistence),
    ("Stats", stats),
    ("Replication", replication),
    ("CPU", cpu),
    ("Modules", modules),
    ("Commandstats", commands),
    ("Errorstats", errors),
    ("Latencystats", latencies),
    ("Cluster", |_, _, out| out.zeros(&["cluster_enabled"])),
    ("Shards", shards),
    ("Keyspace", keyspace),
];

pub(super) fn info(
    session: &mut Session,
    keys: &mut Keyspace,
    args: Args,
    reply: &mut Reply,
) -> Result {
    let asks_for = |name: &str| args.rest(1).iter().any(|section| section.is(name));
    let wants_all = asks_for("all") || asks_for("everything");
    let wants_usual = args.len() == 1 || asks_for("default");
    let wants = |title| wants_all || wants_usual && !ON_REQUEST.contains(&title) || asks_for(title);
    let mut out = Lines::default();
    for (title, write) in SECTIONS.into_iter().filter(|&(title, _)| wants(title)) {
        out.title(title);
        write(session, keys, &mut out);
    }
    reply.verbatim(out.0.as_bytes());
    Ok(())
}

#[derive(Default)]
struct Lines(String);

impl Lines {
    fn title(&mut self, title: &str) {
        let gap = if self.0.is_empty() { "" } else { "\r\n" };
        self.0.extend([gap, "# ", title, "\r\n"]);
    }

    fn field(&mut self, name: impl Display, value: impl Display) {
        // Writing to a string cannot fail.
        let _ = write!(self.0, "{name}:{value}\r\n");
    }

    fn zeros(&mut self, names: &[&str]) {
        names.iter().for_each(|name| self.field(name, 0));
    }

    fn path(&mut self, name: &str, path: &Path) {
        self.field(name, escape_controls(&path.to_string_lossy()));
    }

    /// A number of bytes, and the same for people to read.
    fn size(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        let name = format_args!("{name}_human");
        match (bytes.max(1).ilog2() / 10) as usize {
            0 => self.field(name, format_args!("{bytes}B")),
            power => {
                let amount = bytes as f64 / (1u64 << (10 * power)) as f64;
                self.field(name, format_args!("{amount:.2}{}", &"BKMGTPE"[power..=power]));
            }
        }
    }
}

fn server(session: &Session, _: &mut Keyspace, out: &mut Lines) {
    let uptime = session.host.now().saturating_sub(session.shared.started) / SECOND;
    out.field("redis_version", REDIS_VERSION);
    out.field("server_name", "pinion");
    out.field("pinion_version", env!("CARGO_PKG_VERSION"));
    out.field("redis_mode", "standalone");
    out.field("os", escape_controls(&operating_system()));
    out.field("arch_bits", usize::BITS);
    out.field("multiplexing_api", "io_uring");
    out.field("process_id", std::process::id());
    out.field("run_id", &session.shared.run_id);
    out.field("tcp_port", session.config.port);
    out.field("server_time_usec", session.unix_micros());
    out.field("uptime_in_seconds", uptime);
    out.field("uptime_in_days", uptime / (24 * 3600));
    if let Ok(executable) = std::env::current_exe() {
        out.path("executable", &executable);
    }
    out.path("config_file", session.config.file.as_deref().unwrap_or(Path::new("")));
    out.zeros(&["io_threads_active"]);
}

fn clients(session: &Session, keys: &mut Keyspace, out: &mut Lines) {
    out.field("connected_clients", session.shared.connections());
    out.zeros(&["cluster_connections"]);
    out.field("maxclients", session.shared.config().maxclients);
    let (shards, clients) = (&session.shared.shards, session.shared.clients());
    let count =
        |holds: fn(&Labels) -> bool| clients.iter().filter(|c| holds(&lock(&c.labels))).count();
    let longest = |queue: fn(&Endpoints) -> &Counter| {
        clients.iter().map(|client| queue(&client.endpoints).get()).max().unwrap_or(0)
    };
    out.field("client_recent_max_input_buffer", longest(|it| &it.input_queued));
    out.field("client_recent_max_output_buffer", longest(|it| &it.output_queued));
    out.field("blocked_clients", count(Labels::is_blocked));
    out.field("tracking_clients", session.shared.trackers.count());
    out.field("pubsub_clients", count(|labels| labels.subscriptions != [0; 3]));
    out.field("watching_clients", count(|labels| labels.watched > 0));
    let observed = Vec::from_iter((0..shards.len()).map(|s| store_of(keys, s).observed_keys()));
    out.field("total_watched_keys", observed.iter().map(|keys| keys.watched).sum::<usize>());
    out.field("total_blocking_keys", observed.iter().map(|keys| keys.awaited).sum::<usize>());
    let by_consumers = observed.iter().map(|keys| keys.awaited_by_consumers);
    out.field("total_blocking_keys_on_nokey", by_consumers.sum::<usize>());
    let now = session.host.now();
    let pause = session.shared.controls().pause.filter(|pause| pause.until > now);
    out.field("paused_reason", pause.map_or("none", |_| "client_pause"));
    out.field(
        "paused_actions",
        pause.map_or("none", |it| if it.holds_all { "all" } else { "write" }),
    );
    out.field("paused_timeout_milliseconds", pause.map_or(0, |it| (it.until - now) / MILLISECOND));
}

fn memory(session: &Session, keys: &mut Keyspace, out: &mut Lines) {
    let memory = Breakdown::read(session, keys);
    out.size("used_memory", memory.used as u64);
    if let Some(resident) = memory.resident {
        out.size("used_memory_rss", resident as u64);
    }
    out.size("used_memory_peak", memory.peak as u64);
    out.field("used_memory_peak_perc", format_args!("{:.2}%", memory.peak_percentage()));
    out.field("used_memory_overhead", memory.overhead());
    out.field("used_memory_startup", memory.at_start);
    out.field("used_memory_dataset", memory.dataset());
    out.field("used_memory_dataset_perc", format_args!("{:.2}%", memory.dataset_percentage()));
    out.size("total_system_memory", total_memory());
    let config = session.shared.config();
    let (registry, shards) = (&session.shared.scripts, session.shared.shards.iter());
    let lua = shards.map(|shard| shard.stats.lua_bytes.get()).sum();
    out.size("used_memory_lua", lua);
    out.field("number_of_cached_scripts", registry.script_count());
    out.field("number_of_functions", registry.functions().function_count());
    out.field("number_of_libraries", registry.functions().libraries().len());
    out.size("used_memory_vm_total", lua);
    out.size("maxmemory", config.maxmemory as u64);
    out.field("maxmemory_policy", config.maxmemory_policy_name());
    if let Some((ratio, bytes)) = memory.fragmentation() {
        out.field("mem_fragmentation_ratio", format_args!("{ratio:.2}"));
        out.field("mem_fragmentation_bytes", bytes);
    }
    // Buffers for the log count towards `maxmemory`, like everything else.
    out.zeros(&["mem_not_counted_for_evict"]);
    out.zeros(&["mem_replication_backlog", "mem_total_replication_buffers", "mem_clients_slaves"]);
    out.field("mem_clients_normal", memory.client_buffers);
    out.field("mem_aof_buffer", memory.log_buffers);
    out.field("mem_allocator", "mimalloc");
    let shares = &session.shared.budget.shares;
    let is_defragmenting = shares.iter().any(|share| share.defragmenting.load(Relaxed));
    out.field("active_defrag_running", u8::from(is_defragmenting));
    let pending = pinion_store::memory::pieces_of_garbage() as u64;
    let handed_over = sum_over_stores(session, keys, |store| store.freed_elsewhere);
    out.field("lazyfree_pending_objects", pending);
    out.field("lazyfreed_objects", handed_over.saturating_sub(pending));
}

fn sum_over_stores(session: &Session, keys: &mut Keyspace, read: fn(&Counters) -> u64) -> u64 {
    (0..session.shared.shards.len()).map(|shard| read(store_of(keys, shard).counters())).sum()
}

fn persistence(session: &Session, keys: &mut Keyspace, out: &mut Lines) {
    let (disk, config) = (&session.shared.disk, session.shared.config());
    let changes = sum_over_stores(session, keys, |store| store.changes);
    let (status, is_loading) = (lock(&disk.status), session.is_loading());
    let verdict = |failed: bool| if failed { "err" } else { "ok" };
    out.field("loading", u8::from(is_loading));
    out.zeros(&["async_loading"]);
    out.field("rdb_changes_since_last_save", changes.saturating_sub(status.saved_changes));
    out.field("rdb_bgsave_in_progress", u8::from(status.saving));
    out.field("rdb_last_save_time", status.last_save);
    out.field("rdb_last_bgsave_status", verdict(status.save_failed));
    let durations = |out: &mut Lines, [of_last, of_current]: [&str; 2], timing: Timing| {
        let current = timing.began.map(|began| session.host.now().saturating_sub(began));
        for (name, nanos) in [(of_last, timing.last), (of_current, current)] {
            out.field(name, nanos.map_or(-1, |nanos| (nanos / SECOND) as i64));
        }
    };
    durations(out, ["rdb_last_bgsave_time_sec", "rdb_current_bgsave_time_sec"], status.save_time);
    out.field("rdb_saves", status.saves);
    out.field("rdb_last_load_keys_loaded", status.loaded_keys);
    out.field("aof_enabled", u8::from(config.appendonly));
    out.field("aof_rewrite_in_progress", u8::from(status.rewriting));
    out.zeros(&["aof_rewrite_scheduled"]);
    durations(
        out,
        ["aof_last_rewrite_time_sec", "aof_current_rewrite_time_sec"],
        status.rewrite_time,
    );
    out.field("aof_last_bgrewrite_status", verdict(status.rewrite_failures > 0));
    out.field("aof_rewrites", status.rewrites);
    out.field("aof_rewrites_consecutive_failures", status.rewrite_failures);
    out.field("aof_last_write_status", verdict(status.log_error.is_some()));
    if config.appendonly {
        out.field("aof_current_size", status.base_len + status.log_len);
        out.field("aof_base_size", status.base_len);
        out.field("aof_buffer_length", disk.queued_effects.load(Relaxed));
    }
    if is_loading {
        let [total, done] = [&disk.progress.total, &disk.progress.done].map(|it| it.load(Relaxed));
        out.field("loading_total_bytes", total);
        out.field("loading_loaded_bytes", done);
        let share = 100.0 * done as f64 / total.max(1) as f64;
        out.field("loading_loaded_perc", format_args!("{share:.2}"));
    }
}

fn stats(session: &Session, keys: &mut Keyspace, out: &mut Lines) {
    let sum = |read: fn(&Stats) -> u64| -> u64 {
        session.shared.shards.iter().map(|shard| read(&shard.stats)).sum()
    };
    let kilobytes = |read| format!("{:.2}", sum(read) as f64 / 1024.0);
    out.field("total_connections_received", sum(|s| s.connections_received.since_reset()));
    out.field("total_commands_processed", sum(|s| s.commands.since_reset()));
    out.field("instantaneous_ops_per_sec", sum(|s| s.commands_per_second.get()));
    out.field("total_net_input_bytes", sum(|s| s.input_bytes.since_reset()));
    out.field("total_net_output_bytes", sum(|s| s.output_bytes.since_reset()));
    out.zeros(&["total_net_repl_input_bytes", "total_net_repl_output_bytes"]);
    out.field("instantaneous_input_kbps", kilobytes(|s| s.input_bytes_per_second.get()));
    out.field("instantaneous_output_kbps", kilobytes(|s| s.output_bytes_per_second.get()));
    out.field("rejected_connections", sum(|s| s.connections_rejected.since_reset()));
    out.zeros(&["sync_full", "sync_partial_ok", "sync_partial_err"]);
    out.field("expired_keys", sum_over_stores(session, keys, |store| store.expired));
    // Valkey's name for it, and Redis's.
    for name in ["expired_fields", "expired_subkeys"] {
        out.field(name, sum_over_stores(session, keys, |store| store.expired_fields));
    }
    out.field("evicted_keys", sum_over_stores(session, keys, |store| store.evicted));
    out.zeros(&["evicted_clients"]);
    out.field("keyspace_hits", sum_over_stores(session, keys, |store| store.hits));
    out.field("keyspace_misses", sum_over_stores(session, keys, |store| store.misses));
    for (name, feed) in
        ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"].iter().zip(Feed::ALL)
    {
        out.field(name, keys.subscribed_names(feed).len());
    }
    out.zeros(&["latest_fork_usec", "total_forks", "migrate_cached_sockets"]);
    let tracked = (0..session.shared.shards.len()).map(|s| store_of(keys, s).tracking_size());
    let tracked = Vec::from_iter(tracked);
    out.field("tracking_total_keys", tracked.iter().map(|it| it.keys).sum::<usize>());
    out.field("tracking_total_items", tracked.iter().map(|it| it.items).sum::<usize>());
    out.field("tracking_total_prefixes", tracked[0].prefixes);
    out.field("total_error_replies", sum(|s| s.error_replies.since_reset()));
    out.field("total_reads_processed", sum(|s| s.reads.since_reset()));
    out.field("total_writes_processed", sum(|s| s.writes.since_reset()));
    out.field(
        "client_query_buffer_limit_disconnections",
        sum(|s| s.query_limit_disconnections.since_reset()),
    );
    out.field(
        "client_output_buffer_limit_disconnections",
        sum(|s| s.output_limit_disconnections.since_reset()),
    );
    let refusals = &lock(&session.shared.acl_log).totals;
    for reason in ["auth", "command", "key", "channel"] {
        let name =
            format_args!("acl_access_denied_{}", if reason == "command" { "cmd" } else { reason });
        out.field(name, refusals.get(reason).unwrap_or(&0));
    }
}

fn replication(session: &Session, _: &mut Keyspace, out: &mut Lines) {
    out.field("role", "master");
    out.zeros(&["connected_slaves"]);
    out.field("master_failover_state", "no-failover");
    // The data's history begins with this run.
    out.field("master_replid", &session.shared.run_id);
    out.field("master_replid2", "0".repeat(40));
    out.zeros(&["master_repl_offset"]);
    out.field("second_repl_offset", -1);
    out.zeros(&["repl_backlog_active", "repl_backlog_first_byte_offset", "repl_backlog_histlen"]);
}

fn modules(_: &Session, _: &mut Keyspace, out: &mut Lines) {
    for Module { name, version, .. } in MODULES {
        let rest = "api=1,filters=0,usedby=[],using=[],options=[]";
        out.field("module", format_args!("name={name},ver={version},{rest}"));
    }
}

fn cpu(_: &Session, _: &mut Keyspace, out: &mut Lines) {
    if let Some(usage) = Usage::read() {
        out.field("used_cpu_sys", format_args!("{:.6}", usage.system_seconds));
        out.field("used_cpu_user", format_args!("{:.6}", usage.user_seconds));
    }
    // The server never forks.
    out.field("used_cpu_sys_children", "0.000000");
    out.field("used_cpu_user_children", "0.000000");
}

fn commands(session: &Session, _: &mut Keyspace, out: &mut Lines) {
    for Summary { command, calls, rejected, failed, nanos } in Summary::all(session.shared) {
        let (micros, each) = (nanos / MICROSECOND, nanos as f64 / 1e3 / calls.max(1) as f64);
        out.field(
            format_args!("cmdstat_{}", command.spec.name),
            format_args!(
                "calls={calls},usec={micros},usec_per_call={each:.2},\
                 rejected_calls={rejected},failed_calls={failed}"
            ),
        );
    }
}

fn errors(session: &Session, _: &mut Keyspace, out: &mut Lines) {
    for (code, count) in ErrorCounts::sum(session.shared) {
        out.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

fn latencies(session: &Session, _: &mut Keyspace, out: &mut Lines) {
    for summary in Summary::all(session.shared) {
        let Some(latencies) = summary.latencies(session.shared) else { continue };
        let percentiles = [50.0, 99.0, 99.9].map(|percent| {
            format!("p{percent}={:.3}", latencies.value_at_percentile(percent) as f64 / 1e3)
        });
        let name = summary.command.spec.name;
        out.field(format_args!("latency_percentiles_usec_{name}"), percentiles.join(","));
    }
}

/// A command counts for the shard that has its client's connection, wherever its keys are.
fn shards(session: &Session, keys: &mut Keyspace, out: &mut Lines) {
    out.field("shards", session.shared.shards.len());
    for (index, shard) in session.shared.shards.iter().enumerate() {
        let count: usize = store_of(keys, index).sizes().map(|size| size.keys).sum();
        let (cpu, connections) = (shard.cpu, shard.connections.load(Relaxed));
        let commands = shard.stats.commands.since_reset();
        let load = shard.stats.cpu_nanos_per_second.get() as f64 / SECOND as f64;
        let remote = shard.stats.remote_share();
        let longest = shard.stats.longest_turn.get() / MICROSECOND;
        out.field(
            format_args!("shard{index}"),
            format_args!(
                "cpu={cpu},keys={count},connections={connections},commands={commands},\
                 load={load:.2},remote={remote:.2},longest_turn_cpu_usec={longest}"
            ),
        );
    }
}

fn keyspace(session: &Session, keys: &mut Keyspace, out: &mut Lines) {
    let mut totals = vec![DatabaseSize::default(); session.config.databases];
    for shard in 0..session.shared.shards.len() {
        for (total, size) in totals.iter_mut().zip(store_of(keys, shard).sizes()) {
            total.keys += size.keys;
            total.keys_with_deadline += size.keys_with_deadline;
            total.sum_of_deadlines += size.sum_of_deadlines;
            total.timed_hashes += size.timed_hashes;
        }
    }
    let now = (session.unix_micros() / 1000) as u128;
    for (index, total) in totals.iter().enumerate().filter(|(_, total)| total.keys > 0) {
        let (count, expires) = (total.keys, total.keys_with_deadline);
        let ttl = (total.sum_of_deadlines / expires.max(1) as u128).saturating_sub(now);
        // Redis's name for it, and Valkey's. Without such hashes the line is that of Redis 7.2.
        let timed = match total.timed_hashes {
            0 => String::new(),
            hashes => format!(",subexpiry={hashes},keys_with_volatile_items={hashes}"),
        };
        out.field(
            format_args!("db{index}"),
            format_args!("keys={count},expires={expires},avg_ttl={ttl}{timed}"),
        );
    }
}
