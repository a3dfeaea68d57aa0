//! Directives of Redis and Valkey that are not settings here. A setting of the same name wins.

use super::Config;

/// Tuning of machinery that Pinion lacks, and details of features that [`GUARDED`] keeps off.
const IGNORED: &str = "
    active-defrag-cycle-max active-defrag-cycle-min active-defrag-cycle-us
    active-defrag-ignore-bytes active-defrag-max-scan-fields active-defrag-threshold-lower
    active-defrag-threshold-upper active-expire-effort activedefrag activerehashing
    aof-rewrite-cpulist aof-rewrite-incremental-fsync aof-timestamp-enabled
    aof_rewrite_cpulist bgsave-cpulist bgsave_cpulist no-appendfsync-on-rewrite rdb-del-sync-files
    rdb-save-incremental-fsync rdb-version-check rdbchecksum
    always-show-logo availability-zone bind-source-addr bio-cpulist bio_cpulist
    cluster-allow-pubsubshard-when-down cluster-allow-reads-when-down
    cluster-allow-replica-migration cluster-announce-bus-port cluster-announce-client-ipv4
    cluster-announce-client-ipv6 cluster-announce-client-port cluster-announce-client-tls-port
    cluster-announce-hostname cluster-announce-human-nodename cluster-announce-ip
    cluster-announce-port cluster-announce-tls-port cluster-blacklist-ttl
    cluster-compatibility-sample-ratio cluster-config-file cluster-config-save-behavior
    cluster-databases cluster-link-sendbuf-limit cluster-manual-failover-timeout
    cluster-migration-barrier cluster-node-timeout cluster-port cluster-preferred-endpoint-type
    cluster-replica-no-failover cluster-replica-validity-factor cluster-require-full-coverage
    cluster-slave-no-failover cluster-slave-validity-factor cluster-slot-migration-log-max-len
    cluster-slot-stats-enabled commandlog-execution-slower-than commandlog-large-reply-max-len
    commandlog-large-request-max-len commandlog-reply-larger-than commandlog-request-larger-than
    commandlog-slow-execution-max-len crash-log-enabled crash-memcheck-enabled daemonize
    disable-thp dual-channel-replication-enabled dynamic-hz enable-module-command
    extended-redis-compatibility hash-seed hide-user-data-from-log hz ignore-warnings io-threads
    io-threads-do-reads
    jemalloc-bg-thread latency-tracking-info-percentiles
    lazyfree-lazy-eviction lazyfree-lazy-expire lazyfree-lazy-server-del lazyfree-lazy-user-del
    lazyfree-lazy-user-flush lfu-decay-time lfu-log-factor
    list-max-ziplist-entries list-max-ziplist-value
    locale-collate log-format log-timestamp-format lua-replicate-commands masterauth
    masteruser max-new-connections-per-cycle max-new-tls-connections-per-cycle
    maxmemory-eviction-tenacity maxmemory-samples min-replicas-max-lag min-slaves-max-lag mptcp
    oom-score-adj oom-score-adj-values prefetch-batch-max-size primaryauth primaryuser
    proc-title-template propagation-error-behavior rdma-bind rdma-completion-vector
    rdma-port rdma-rx-size repl-backlog-size repl-backlog-ttl repl-disable-tcp-nodelay
    repl-diskless-load repl-diskless-sync repl-diskless-sync-delay repl-diskless-sync-max-replicas
    repl-mptcp repl-ping-replica-period repl-ping-slave-period repl-timeout replica-announce-ip
    replica-announce-port replica-announced replica-full-sync-buffer-limit
    replica-ignore-disk-write-errors replica-ignore-maxmemory replica-lazy-flush replica-priority
    replica-read-only replica-serve-stale-data sanitize-dump-payload server-cpulist server_cpulist
    set-proc-title
    shutdown-timeout slave-announce-ip slave-announce-port slave-ignore-maxmemory slave-lazy-flush
    slave-priority slave-read-only slave-serve-stale-data slot-migration-max-failover-repl-bytes
    supervised syslog-enabled syslog-facility syslog-ident tls-auto-reload-interval
    tls-client-cert-file tls-client-key-file tls-client-key-file-pass tls-cluster
    tls-dh-params-file tls-replication tls-session-cache-size
    tls-session-cache-timeout vset-force-single-threaded-execution";

/// Names, the values at which they are harmless, and what ignoring any other would do.
const GUARDED: &[(&str, &[&str], &str)] = &[
    ("rename-command", &[], "the command would stay open under its own name"),
    ("replicaof slaveof", &["no one"], "this would be an empty primary that takes writes"),
    ("cluster-enabled", &["no"], "this would be a lone server outside the cluster"),
    ("loadmodule", &[], "the module's commands and data would be missing"),
    ("import-mode", &["no"], "keys would expire during the import"),
    (
        "shutdown-on-sigint shutdown-on-sigterm",
        &["default"],
        "only the save points decide about saving",
    ),
    ("aof-load-truncated", &["yes"], "a torn tail would still be cut off"),
    ("maxmemory-clients", &["0"], "clients would not be held to that total"),
    ("socket-mark-id", &["0"], "firewall rules would not see the mark"),
    ("unixsocketgroup", &[""], "another group would have access to the socket"),
    ("tls-key-file-pass", &[""], "the key could not be decrypted"),
    ("tls-ciphers", &[""], "ciphers outside the list would be accepted"),
    ("tls-auth-clients-user", &["off"], "certificates would not choose the user"),
];

fn lists(list: &str, name: &str) -> bool {
    list.split_whitespace().any(|listed| listed.eq_ignore_ascii_case(name))
}

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    let guarded = GUARDED.iter().map(|entry| entry.0);
    [IGNORED].into_iter().chain(guarded).flat_map(str::split_whitespace)
}

pub(super) fn find(name: &str) -> Option<&'static str> {
    names().find(|known| known.eq_ignore_ascii_case(name))
}

pub(super) fn takes_several_words(name: &str) -> bool {
    const SEVERAL_WORDS: &str = "
        latency-tracking-info-percentiles loadmodule oom-score-adj-values rdma-bind rename-command
        replicaof shutdown-on-sigint shutdown-on-sigterm slaveof";
    lists(SEVERAL_WORDS, name)
}

impl Config {
    /// Notes a directive for the warning, or refuses it. The value may be a secret: it is not shown.
    pub(super) fn ignore(&mut self, name: &'static str, value: &str) -> Result<(), String> {
        if let Some((_, harmless, harm)) = GUARDED.iter().find(|entry| lists(entry.0, name))
            && !harmless.iter().any(|harmless| harmless.eq_ignore_ascii_case(value))
        {
            let or = harmless.first().map(|value| format!(" or set it to {value:?}"));
            let or = or.unwrap_or_default();
            return Err(format!("'{name}' is not supported, and {harm}; remove it{or}"));
        }
        if !self.ignored.contains(&name) {
            self.ignored.push(name);
        }
        Ok(())
    }

    /// What the operator should know about the directives that were ignored.
    pub fn warnings(&self) -> Vec<String> {
        let consequences = [
            ("daemonize", "'daemonize' has no effect: the server stays in the foreground"),
            (
                "supervised",
                "'supervised' has no effect: systemd is notified whenever it sets NOTIFY_SOCKET, \
                 and upstart never",
            ),
        ];
        let named = (!self.ignored.is_empty()).then(|| {
            format!("ignoring directives that mean nothing here: {}", self.ignored.join(", "))
        });
        let applies = |list| self.ignored.iter().any(|name| lists(list, name));
        let consequences = consequences.into_iter().filter(|entry| applies(entry.0));
        let others = consequences.map(|entry| entry.1).chain(self.futile_settings());
        let others = others.chain(
            (self.min_replicas_to_write > 0)
                .then_some("'min-replicas-to-write' refuses every write: there are no replicas"),
        );
        named.into_iter().chain(others.map(str::to_owned)).collect()
    }

    /// A warning for each setting that is kept only for clients' sake, and asks for what Pinion
    /// does not do.
    pub(crate) fn futile_settings(&self) -> impl Iterator<Item = &'static str> {
        [
            (
                self.list_compress_depth > 0,
                "'list-compress-depth' has no effect: lists are never compressed",
            ),
            (
                !self.aof_use_rdb_preamble,
                "'aof-use-rdb-preamble' has no effect: the log's base is always a snapshot",
            ),
        ]
        .into_iter()
        .filter_map(|(is_asked, warning)| is_asked.then_some(warning))
    }
}
