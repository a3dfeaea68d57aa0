//! Every setting, declared once. The file, the flags, `--help` and `CONFIG` all read this table.

use std::net::IpAddr;
use std::path::PathBuf;

use pinion_store::eviction::{Policy, Victims};
use pinion_store::pubsub::NotifyFlags;
use pinion_store::rdb::Dialect;

use super::access::{Password, UserLines};
use super::bind::{Addresses, BindAddress};
use super::cpus::CpuList;
use super::disk::{DIALECT, DataPath, FSYNC, Fsync, SaveLines, SavePoints};
use super::kind::{
    EventClasses, Integer, Invalid, Keyword, Kind, Octal, OptionalPath, OrAuto, Signed, Size, YesNo,
};
use super::monitoring::{OneAddress, Threshold};
use super::output_limits::{LimitsByClass, OutputLimits};
use super::tls;
use crate::acl::Users;
use crate::base::MAX_SHARDS;
use crate::config::LogLevel;

const MB: u64 = 1 << 20;
const INT_MAX: u64 = i32::MAX as u64;
const LONG_MAX: u64 = i64::MAX as u64;

const LOG_LEVELS: &[(&str, LogLevel)] = &[
    ("debug", LogLevel::Debug),
    ("verbose", LogLevel::Verbose),
    ("notice", LogLevel::Notice),
    ("warning", LogLevel::Warning),
    ("nothing", LogLevel::Nothing),
];

const POLICIES: &[(&str, Policy)] = &[
    ("volatile-lru", Policy::Volatile(Victims::LeastRecent)),
    ("volatile-lfu", Policy::Volatile(Victims::LeastFrequent)),
    ("volatile-random", Policy::Volatile(Victims::Random)),
    ("volatile-ttl", Policy::Volatile(Victims::Soonest)),
    ("allkeys-lru", Policy::AllKeys(Victims::LeastRecent)),
    ("allkeys-lfu", Policy::AllKeys(Victims::LeastFrequent)),
    ("allkeys-random", Policy::AllKeys(Victims::Random)),
    ("noeviction", Policy::NoEviction),
];

impl Config {
    pub(crate) fn maxmemory_policy_name(&self) -> String {
        Keyword(POLICIES).get(&self.maxmemory_policy)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mutability {
    StartUp,
    RunTime,
    /// At run time too, but only by those whom `enable-protected-configs` allows.
    Protected,
}

/// The clients that may do something.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Audience {
    #[default]
    Nobody,
    Local,
    Everybody,
}

impl Audience {
    pub(crate) fn includes(self, is_local: bool) -> bool {
        self == Self::Everybody || self == Self::Local && is_local
    }
}

const AUDIENCES: &[(&str, Audience)] =
    &[("no", Audience::Nobody), ("yes", Audience::Everybody), ("local", Audience::Local)];

pub(super) struct Setting {
    pub name: &'static str,
    pub help: &'static str,
    /// Written as it would be in a file, without quotes.
    pub default: &'static str,
    pub mutability: Mutability,
    pub takes_several_words: bool,
    pub is_secret: bool,
    pub describe: fn() -> String,
    pub set: fn(&mut Config, &str) -> Result<(), Invalid>,
    pub get: fn(&Config) -> String,
}

/// The old names that Redis still takes, each with its setting.
pub(super) const ALIASES: &[(&str, &str)] = &[
    ("lua-time-limit", "busy-reply-threshold"),
    ("hash-max-ziplist-entries", "hash-max-listpack-entries"),
    ("hash-max-ziplist-value", "hash-max-listpack-value"),
    ("list-max-ziplist-size", "list-max-listpack-size"),
    ("min-slaves-to-write", "min-replicas-to-write"),
    ("zset-max-ziplist-entries", "zset-max-listpack-entries"),
    ("zset-max-ziplist-value", "zset-max-listpack-value"),
];

impl Setting {
    pub fn find(name: &str) -> Option<&'static Setting> {
        let alias = ALIASES.iter().find(|alias| alias.0.eq_ignore_ascii_case(name));
        let name = alias.map_or(name, |alias| alias.1);
        SETTINGS.iter().find(|setting| setting.name.eq_ignore_ascii_case(name))
    }
}

/// Makes `Config` and `SETTINGS` from entries of the form
/// `"name" = "default", mutability, kind => field: Type;`, each under its help text.
/// A setting with only one valid value needs no field.
macro_rules! settings {
    ($(
        $(#[doc = $help:literal])+
        $name:literal = $default:literal, $mutability:ident, $kind:expr $(=> $field:ident: $type:ty)?;
    )+) => {
        /// The value of every setting.
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct Config {
            $($(
                #[doc = concat!("The `", $name, "` setting.")]
                pub $field: $type,
            )?)+
            /// The absolute path of the file that was read.
            pub file: Option<PathBuf>,
            /// Directives of Redis that were given and have no effect.
            pub ignored: Vec<&'static str>,
        }

        impl Default for Config {
            fn default() -> Self {
                let mut config = Self { $($($field: Default::default(),)?)+ file: None, ignored: Vec::new() };
                for setting in SETTINGS {
                    (setting.set)(&mut config, setting.default).expect("every default is valid");
                }
                config
            }
        }

        pub(super) static SETTINGS: &[Setting] = &[$(Setting {
            name: $name,
            help: concat!($($help),+).trim_ascii(),
            default: $default,
            mutability: Mutability::$mutability,
            takes_several_words: settings!(@several $kind, $($type)?),
            is_secret: is_secret::<settings!(@type $($type)?), _>(&$kind),
            describe: || Kind::<settings!(@type $($type)?)>::describe(&$kind),
            set: |_config, text| $kind.set(&mut settings!(@place _config $($field)?), text),
            get: |_config| $kind.get(&settings!(@place _config $($field)?)),
        }),+];
    };
    (@several $kind:expr, $($type:ty)?) => {
        takes_several_words::<settings!(@type $($type)?), _>(&$kind)
    };
    (@type) => { () };
    (@type $type:ty) => { $type };
    (@place $config:ident) => { () };
    (@place $config:ident $field:ident) => { $config.$field };
}

const fn takes_several_words<T, K: Kind<T>>(_: &K) -> bool {
    K::SEVERAL_WORDS
}

const fn is_secret<T, K: Kind<T>>(_: &K) -> bool {
    K::SECRET
}

settings! {
    /// Addresses to listen on. One with a leading - is skipped if the host does not have it.
    "bind" = "127.0.0.1", StartUp, Addresses => bind: Vec<BindAddress>;

    /// TCP port. 0 turns TCP off.
    "port" = "6379", StartUp, Integer(0, 65535) => port: u16;

    /// Connections that may wait to be accepted. The kernel caps it at net.core.somaxconn.
    "tcp-backlog" = "511", StartUp, Integer(0, INT_MAX) => tcp_backlog: u32;

    /// Unix socket to listen on. Empty means none.
    "unixsocket" = "", StartUp, OptionalPath => unixsocket: Option<PathBuf>;

    /// Permissions of the Unix socket. 0 leaves them to the umask.
    "unixsocketperm" = "0", StartUp, Octal => unixsocketperm: u32;

    /// TCP port for TLS. 0 turns TLS off.
    "tls-port" = "0", StartUp, Integer(0, 65535)
        => tls_port: u16;

    /// PEM file with the server's certificate, followed by any intermediate ones.
    "tls-cert-file" = "", Protected, OptionalPath
        => tls_cert_file: Option<PathBuf>;

    /// PEM file with the server's private key, not encrypted.
    "tls-key-file" = "", Protected, OptionalPath
        => tls_key_file: Option<PathBuf>;

    /// PEM file with the authorities that sign client certificates.
    "tls-ca-cert-file" = "", Protected, OptionalPath
        => tls_ca_cert_file: Option<PathBuf>;

    /// Directory of PEM files with more such authorities.
    "tls-ca-cert-dir" = "", Protected, OptionalPath
        => tls_ca_cert_dir: Option<PathBuf>;

    /// Whether TLS clients need a certificate. With optional, one that is shown must be valid.
    "tls-auth-clients" = "yes", RunTime, tls::CLIENT_CERTIFICATES
        => tls_auth_clients: tls::ClientCertificates;

    /// TLS versions to accept. Empty means 1.2 and 1.3.
    "tls-protocols" = "", RunTime, tls::PROTOCOLS
        => tls_protocols: Vec<rustls::ProtocolVersion>;

    /// TLS 1.3 cipher suites to accept, best first. Empty means all.
    "tls-ciphersuites" = "", RunTime, tls::CIPHER_SUITES
        => tls_ciphersuites: Vec<rustls::CipherSuite>;

    /// Whether the server's order of cipher suites counts, and not the client's.
    "tls-prefer-server-ciphers" = "no", RunTime, YesNo
        => tls_prefer_server_ciphers: bool;

    /// Whether clients may resume a TLS session, which shortens the handshake.
    "tls-session-caching" = "yes", RunTime, YesNo
        => tls_session_caching: bool;

    /// Who may change file paths with CONFIG SET. local means loopback and the Unix socket.
    "enable-protected-configs" = "no", StartUp, Keyword(AUDIENCES)
        => enable_protected_configs: Audience;

    /// Who may use DEBUG, which can stall the server and replace its data.
    "enable-debug-command" = "no", StartUp, Keyword(AUDIENCES) => enable_debug_command: Audience;

    /// Number of databases.
    "databases" = "16", StartUp, Integer(1, 4096) => databases: usize;

    /// Number of shards, each a pinned thread that owns part of the keys.
    "shards" = "auto", StartUp, OrAuto(Integer(1, MAX_SHARDS as u64)) => shards: Option<usize>;

    /// CPUs to pin the shards to, in order. Empty means those that the process may use.
    "cpus" = "", StartUp, CpuList => cpus: Vec<usize>;

    /// Microseconds for which a shard with its own core may poll for work before it sleeps. 0 means never.
    "shard-poll-usec" = "200", RunTime, Integer(0, 10_000) => shard_poll_usec: u64;

    /// Password of the default user. Empty means none.
    "requirepass" = "", RunTime, Password => requirepass: String;

    /// Declares a user. There may be many such lines.
    "user" = "", StartUp, UserLines => users: Users;

    /// File of user lines, instead of having them here. Empty means none.
    "aclfile" = "", StartUp, OptionalPath => aclfile: Option<PathBuf>;

    /// Whether a new user may use all channels.
    "acl-pubsub-default" = "resetchannels", RunTime,
        Keyword(&[("allchannels", true), ("resetchannels", false)]) => acl_pubsub_default: bool;

    /// Most refusals that ACL LOG keeps.
    "acllog-max-len" = "128", RunTime, Integer(0, 1_000_000) => acllog_max_len: usize;

    /// While the default user has no password, accept only local connections.
    "protected-mode" = "yes", RunTime, YesNo => protected_mode: bool;

    /// Most memory for the whole server: keys, tables and client buffers. 0 means no limit.
    "maxmemory" = "0", RunTime, Size(0, u64::MAX) => maxmemory: usize;

    /// Which keys to evict at maxmemory. With none left to evict, commands that add data fail.
    "maxmemory-policy" = "noeviction", RunTime, Keyword(POLICIES) => maxmemory_policy: Policy;

    /// Most fields in a packed hash.
    "hash-max-listpack-entries" = "512", RunTime, Integer(0, LONG_MAX)
        => hash_max_listpack_entries: usize;

    /// Longest field or value in a packed hash.
    "hash-max-listpack-value" = "2031", RunTime, Size(0, LONG_MAX)
        => hash_max_listpack_value: usize;

    /// Most members in a set that is packed as an array of integers.
    "set-max-intset-entries" = "512", RunTime, Integer(0, LONG_MAX)
        => set_max_intset_entries: usize;

    /// Most members in any other packed set.
    "set-max-listpack-entries" = "128", RunTime, Integer(0, LONG_MAX)
        => set_max_listpack_entries: usize;

    /// Longest member in such a set.
    "set-max-listpack-value" = "64", RunTime, Size(0, LONG_MAX) => set_max_listpack_value: usize;

    /// Most members in a packed sorted set.
    "zset-max-listpack-entries" = "128", RunTime, Integer(0, LONG_MAX)
        => zset_max_listpack_entries: usize;

    /// Longest member in a packed sorted set.
    "zset-max-listpack-value" = "64", RunTime, Size(0, LONG_MAX) => zset_max_listpack_value: usize;

    /// Size of a packed list, and of each node of a longer one: -1 to -5 for 4, 8, 16, 32 or 64 KB,
    /// or else so many elements within 8 KB.
    "list-max-listpack-size" = "-2", RunTime, Signed => list_max_listpack_size: i32;

    /// Has no effect: lists are never compressed.
    "list-compress-depth" = "0", RunTime, Integer(0, INT_MAX) => list_compress_depth: u32;

    /// Most entries in a stream's node. 0 means as many as possible.
    "stream-node-max-entries" = "100", RunTime, Integer(0, LONG_MAX)
        => stream_node_max_entries: usize;

    /// Most bytes in a stream's node. 0 means as many as possible.
    "stream-node-max-bytes" = "4096", RunTime, Size(0, LONG_MAX) => stream_node_max_bytes: usize;

    /// Most bytes in a sparse HyperLogLog. Past it, one takes the dense form of 12 KB.
    "hll-sparse-max-bytes" = "3000", RunTime, Size(0, LONG_MAX) => hll_sparse_max_bytes: usize;

    /// Most connections open at once.
    "maxclients" = "10000", RunTime, Integer(1, u32::MAX as u64) => maxclients: usize;

    /// Seconds after which an idle connection is closed. 0 means never.
    "timeout" = "0", RunTime, Integer(0, INT_MAX) => timeout: u64;

    /// Seconds of silence before TCP checks that the peer is still there. 0 means never.
    "tcp-keepalive" = "300", RunTime, Integer(0, INT_MAX) => tcp_keepalive: u64;

    /// Least important kind of event to log.
    "loglevel" = "notice", RunTime, Keyword(LOG_LEVELS) => loglevel: LogLevel;

    /// File to append the log to. Empty means standard output.
    "logfile" = "", StartUp, OptionalPath => logfile: Option<PathBuf>;

    /// File that holds the process id while the server runs. Empty means none.
    "pidfile" = "", StartUp, OptionalPath => pidfile: Option<PathBuf>;

    /// Longest key, value or other argument.
    "proto-max-bulk-len" = "512mb", RunTime, Size(MB, 512 * MB) => proto_max_bulk_len: usize;

    /// Most input held for one connection before it is closed.
    "client-query-buffer-limit" = "1gb", RunTime, Size(MB, LONG_MAX)
        => client_query_buffer_limit: usize;

    /// A connection is closed when its unsent replies reach the hard limit, or stay over the soft
    /// limit for the given seconds. 0 means no limit. The replica class has no effect: it is kept
    /// because clients expect it.
    "client-output-buffer-limit" = "normal 2gb 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60",
        RunTime, LimitsByClass => client_output_buffer_limit: OutputLimits;

    /// Which keyspace events to publish: K and E choose the channels, the other letters the events.
    "notify-keyspace-events" = "", RunTime, EventClasses => notify_keyspace_events: NotifyFlags;

    /// Most RESPB channels on one connection.
    "max-channels" = "16384", RunTime, Integer(1, 65536) => max_channels: usize;

    /// Most input held behind one RESPB channel. Past it, a blocked channel is closed, and a busy
    /// one makes its connection wait.
    "channel-query-buffer-limit" = "16mb", RunTime, Size(1024, LONG_MAX)
        => channel_query_buffer_limit: usize;

    /// Most keys remembered for client-side caching, shared evenly among the shards. 0 means no limit.
    "tracking-table-max-keys" = "1000000", RunTime, Integer(0, LONG_MAX)
        => tracking_table_max_keys: usize;

    /// Whether a sample of commands is timed, for INFO and LATENCY HISTOGRAM.
    "latency-tracking" = "yes", RunTime, YesNo => latency_tracking: bool;

    /// Measure each shard's longest turn for INFO shards, at two system calls a turn.
    "latency-turn-tracking" = "no", RunTime, YesNo => latency_turn_tracking: bool;

    /// Milliseconds of running time from which a command is an event for LATENCY. 0 means never.
    "latency-monitor-threshold" = "0", RunTime, Integer(0, LONG_MAX)
        => latency_monitor_threshold: u64;

    /// Milliseconds after which a running script makes other commands fail with BUSY. 0 means never.
    "busy-reply-threshold" = "5000", RunTime, Integer(0, LONG_MAX) => busy_reply_threshold: usize;

    /// Most memory for Lua on each shard. A script that needs more fails.
    "lua-memory-limit" = "512mb", StartUp, Size(MB, LONG_MAX) => lua_memory_limit: usize;

    /// Microseconds of running time from which a command enters the slow log. -1 means never.
    "slowlog-log-slower-than" = "10000", RunTime, Threshold => slowlog_log_slower_than: i64;

    /// Most entries in the slow log.
    "slowlog-max-len" = "128", RunTime, Integer(0, LONG_MAX) => slowlog_max_len: usize;

    /// HTTP port for /metrics and /health. 0 turns them off.
    "metrics-port" = "0", StartUp, Integer(0, 65535) => metrics_port: u16;

    /// Address for /metrics and /health, which ask for no password.
    "metrics-bind" = "127.0.0.1", StartUp, OneAddress => metrics_bind: Option<IpAddr>;

    /// Directory of the snapshot and the log.
    "dir" = "./", StartUp, DataPath(true) => dir: PathBuf;

    /// Name of the snapshot file.
    "dbfilename" = "dump.rdb", StartUp, DataPath(false) => dbfilename: PathBuf;

    /// Take a snapshot after so many seconds with so many changes, and when stopping. Empty means never.
    "save" = "3600 1 300 100 60 10000", RunTime, SaveLines => save: SavePoints;

    /// With save points, refuse writes while the last snapshot has failed.
    "stop-writes-on-bgsave-error" = "yes", RunTime, YesNo => stop_writes_on_bgsave_error: bool;

    /// Least replicas for a write to be accepted. There are none, so any but 0 refuses all writes.
    "min-replicas-to-write" = "0", RunTime, Integer(0, INT_MAX) => min_replicas_to_write: u32;

    /// Compress the strings in snapshots with LZF.
    "rdbcompression" = "yes", RunTime, YesNo => rdbcompression: bool;

    /// Whose form snapshots and DUMP use if a hash's fields have deadlines. Neither server loads the other's.
    "rdb-dialect" = "redis", RunTime, DIALECT => rdb_dialect: Dialect;

    /// Leave out the keys of a loaded snapshot whose type is not supported, instead of stopping.
    "rdb-skip-unsupported" = "no", StartUp, YesNo => skip_unsupported_keys: bool;

    /// Keep a log of all writes, and load that instead of the snapshot.
    "appendonly" = "no", RunTime, YesNo => appendonly: bool;

    /// When the log is synced to disk: before each reply, each second, or when the kernel likes.
    "appendfsync" = "everysec", RunTime, FSYNC => appendfsync: Fsync;

    /// Name of the log's directory, within dir.
    "appenddirname" = "appendonlydir", StartUp, DataPath(false) => appenddirname: PathBuf;

    /// Name of Redis's append-only files, which are imported if there is no log yet.
    "appendfilename" = "appendonly.aof", StartUp, DataPath(false) => appendfilename: PathBuf;

    /// Has no effect: the log's base is always a snapshot.
    "aof-use-rdb-preamble" = "yes", RunTime, YesNo => aof_use_rdb_preamble: bool;

    /// Rewrite the log when it has grown to this percentage of its base. 0 means never.
    "auto-aof-rewrite-percentage" = "100", RunTime, Integer(0, INT_MAX)
        => auto_aof_rewrite_percentage: u64;

    /// Least size of a log that is rewritten automatically.
    "auto-aof-rewrite-min-size" = "64mb", RunTime, Size(0, LONG_MAX)
        => auto_aof_rewrite_min_size: usize;
}
