//! A command's declaration: all that dispatch, routing, `COMMAND` and the manual know about it.

use pinion_protocol::Arg;

use super::{Access, KeySpec};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    String,
    Bitmap,
    HyperLogLog,
    List,
    Set,
    Hash,
    SortedSet,
    Geo,
    Stream,
    Json,
    Bloom,
    Search,
    Scripting,
    Generic,
    PubSub,
    Transactions,
    Connection,
    Server,
}

impl Group {
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Bitmap => "bitmap",
            Self::HyperLogLog => "hyperloglog",
            Self::List => "list",
            Self::Set => "set",
            Self::Hash => "hash",
            Self::SortedSet => "sorted-set",
            Self::Geo => "geo",
            Self::Stream => "stream",
            Self::Json => "json",
            Self::Bloom => "bloom",
            Self::Search => "search",
            Self::Scripting => "scripting",
            Self::PubSub => "pubsub",
            Self::Transactions => "transactions",
            Self::Generic => "generic",
            Self::Connection => "connection",
            Self::Server => "server",
        }
    }

    /// The ACL category that membership of the group brings.
    fn category(self) -> Option<&'static str> {
        match self {
            Self::Generic => Some("keyspace"),
            Self::SortedSet => Some("sortedset"),
            Self::Transactions => Some("transaction"),
            Self::Server | Self::PubSub => None,
            other => Some(other.name()),
        }
    }
}

/// Redis's command flags, and the ACL categories that follow from no flag or group.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Flags(u32);

impl Flags {
    pub const NONE: Self = Self(0);
    pub const WRITE: Self = Self(1);
    pub const READONLY: Self = Self(1 << 1);
    pub const DENY_OOM: Self = Self(1 << 2);
    pub const ADMIN: Self = Self(1 << 3);
    pub const PUBSUB: Self = Self(1 << 4);
    pub const NO_SCRIPT: Self = Self(1 << 5);
    pub const BLOCKING: Self = Self(1 << 6);
    pub const LOADING: Self = Self(1 << 7);
    pub const STALE: Self = Self(1 << 8);
    pub const FAST: Self = Self(1 << 9);
    pub const NO_AUTH: Self = Self(1 << 10);
    pub const NO_MULTI: Self = Self(1 << 11);
    pub const ALLOW_BUSY: Self = Self(1 << 12);
    pub const NO_MANDATORY_KEYS: Self = Self(1 << 13);
    /// In the order of the bits above.
    const NAMES: [&str; 14] = [
        "write",
        "readonly",
        "denyoom",
        "admin",
        "pubsub",
        "noscript",
        "blocking",
        "loading",
        "stale",
        "fast",
        "no_auth",
        "no_multi",
        "allow_busy",
        "no_mandatory_keys",
    ];

    pub const KEYSPACE: Self = Self(1 << 16);
    pub const DANGEROUS: Self = Self(1 << 17);
    pub const CONNECTION: Self = Self(1 << 18);
    /// In the categories of sets, sorted sets and lists, in place of its group's.
    pub const COLLECTIONS: Self = Self(1 << 19);

    /// Its handler records what it did with [`crate::Keyspace::log_effect`].
    pub const LOGS_ITSELF: Self = Self(1 << 20);

    /// It changes what decides whether, and how, other clients' commands run.
    pub const CHANGES_RULES: Self = Self(1 << 21);
    /// It needs no data, but its reply must reflect the client's earlier commands.
    pub const AFTER_PIPELINE: Self = Self(1 << 22);
    /// It can take far more memory than its arguments do, though it has a single key.
    pub const AMPLIFIES: Self = Self(1 << 23);

    /// It writes no key, but a write pause holds it, as Redis could pass it on to a replica.
    pub const MAY_REPLICATE: Self = Self(1 << 24);
    /// A RESP2 client may send it while it is subscribed.
    pub const WHILE_SUBSCRIBED: Self = Self(1 << 25);
    /// Inside a transaction it runs at once, and is not queued.
    pub const ENDS_MULTI: Self = Self(1 << 26);
    /// It decides whether its own reply is sent.
    pub const CHOOSES_REPLY: Self = Self(1 << 27);
    /// It may stand in a data file, though it is neither about data nor about scripts.
    pub const IN_FILES: Self = Self(1 << 28);

    /// A write that may need more memory.
    pub const GROW: Self = Self::WRITE.and(Self::DENY_OOM);
    pub const FAST_READ: Self = Self::READONLY.and(Self::FAST);
    pub const FAST_WRITE: Self = Self::WRITE.and(Self::FAST);
    pub const FAST_GROW: Self = Self::GROW.and(Self::FAST);

    pub const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[inline(always)]
    pub const fn has(self, any: Self) -> bool {
        self.0 & any.0 != 0
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        (0..).zip(Self::NAMES).filter(move |(bit, _)| self.0 >> bit & 1 == 1).map(|(_, name)| name)
    }
}

#[derive(Clone, Copy)]
pub struct Spec {
    /// Lower case. A subcommand's is `container|name`.
    pub name: &'static str,
    /// The number of arguments with the name, or minus the least number.
    pub arity: i32,
    pub flags: Flags,
    pub group: Group,
    keys: [KeySpec; 3],
    key_specs: usize,
    /// The arguments, as in `key value [NX|XX] [EX seconds] field [field ...]`.
    pub syntax: &'static str,
    pub summary: &'static str,
}

impl Spec {
    #[inline(always)]
    pub fn accepts(&self, count: usize) -> bool {
        count == self.arity as usize || self.arity < 0 && count >= -self.arity as usize
    }

    #[inline]
    pub fn keys(&self) -> &[KeySpec] {
        &self.keys[..self.key_specs]
    }

    #[inline]
    pub fn key_positions<'a>(&'a self, args: &'a [Arg]) -> impl Iterator<Item = usize> + 'a {
        self.keys().iter().flat_map(|keys| keys.positions(args))
    }

    /// ACL categories, without the `@`.
    pub fn categories(&self) -> impl Iterator<Item = &'static str> {
        let has = |flags| self.flags.has(flags);
        let group = self.group.category().filter(|_| !has(Flags::COLLECTIONS));
        [
            (has(Flags::KEYSPACE) || group == Some("keyspace")).then_some("keyspace"),
            (has(Flags::READONLY) && self.group != Group::Scripting).then_some("read"),
            has(Flags::WRITE).then_some("write"),
            group.filter(|group| !["keyspace", "connection"].contains(group)),
            has(Flags::PUBSUB).then_some("pubsub"),
            has(Flags::COLLECTIONS).then_some("set"),
            has(Flags::COLLECTIONS).then_some("sortedset"),
            has(Flags::COLLECTIONS).then_some("list"),
            has(Flags::ADMIN).then_some("admin"),
            Some(if has(Flags::FAST) { "fast" } else { "slow" }),
            has(Flags::BLOCKING).then_some("blocking"),
            has(Flags::ADMIN.and(Flags::DANGEROUS)).then_some("dangerous"),
            (has(Flags::CONNECTION) || group == Some("connection")).then_some("connection"),
        ]
        .into_iter()
        .flatten()
    }
}

/// A declaration and the `A` that carries it out.
#[derive(Clone, Copy)]
pub struct Command<A> {
    pub spec: Spec,
    pub action: A,
}

impl<A: Copy> Command<A> {
    pub const fn new(
        group: Group,
        name: &'static str,
        arity: i32,
        flags: Flags,
        action: A,
    ) -> Self {
        let keys = [KeySpec::at(0, Access::INSPECT); 3];
        let spec = Spec { name, arity, flags, group, keys, key_specs: 0, syntax: "", summary: "" };
        Self { spec, action }
    }

    /// Adds a run of keys.
    pub const fn keys(mut self, keys: KeySpec) -> Self {
        self.spec.keys[self.spec.key_specs] = keys;
        self.spec.key_specs += 1;
        self
    }

    /// Adds one key.
    pub const fn key(self, index: usize, access: Access) -> Self {
        self.keys(KeySpec::at(index, access))
    }

    pub const fn doc(mut self, syntax: &'static str, summary: &'static str) -> Self {
        (self.spec.syntax, self.spec.summary) = (syntax, summary);
        self
    }
}
