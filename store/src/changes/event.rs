//! Names for what a command did to a key, as Redis's keyspace notifications have them.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Class {
    Generic,
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Stream,
    Module,
    Expired,
    /// Fields of a hash have reached their deadlines.
    ExpiredFields,
    Evicted,
    New,
    Miss,
    /// A change that subscribers are not told of.
    Silent,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Event {
    pub(crate) class: Class,
    pub(crate) name: &'static str,
}

impl Event {
    pub(crate) const DEL: Self = Self::generic("del");
    pub(crate) const EXPIRE: Self = Self::generic("expire");
    pub(crate) const NEW: Self = Self { class: Class::New, name: "new" };
    pub(crate) const MISS: Self = Self { class: Class::Miss, name: "keymiss" };
    pub(crate) const EXPIRED: Self = Self { class: Class::Expired, name: "expired" };
    pub(crate) const FIELDS_EXPIRED: Self = Self { class: Class::ExpiredFields, name: "hexpired" };
    pub(crate) const EVICTED: Self = Self { class: Class::Evicted, name: "evicted" };

    /// Whether it happens by itself, though a command's lookup may be the occasion.
    pub(crate) fn is_spontaneous(self) -> bool {
        matches!(self.class, Class::Expired | Class::ExpiredFields | Class::Evicted)
    }

    pub(crate) const fn generic(name: &'static str) -> Self {
        Self { class: Class::Generic, name }
    }

    pub(crate) const fn list(name: &'static str) -> Self {
        Self { class: Class::List, name }
    }

    pub(crate) const fn set(name: &'static str) -> Self {
        Self { class: Class::Set, name }
    }

    pub(crate) const fn hash(name: &'static str) -> Self {
        Self { class: Class::Hash, name }
    }

    pub(crate) const fn sorted_set(name: &'static str) -> Self {
        Self { class: Class::SortedSet, name }
    }

    pub(crate) const fn stream(name: &'static str) -> Self {
        Self { class: Class::Stream, name }
    }

    pub(crate) const fn module(name: &'static str) -> Self {
        Self { class: Class::Module, name }
    }

    pub(crate) const fn string(name: &'static str) -> Self {
        Self { class: Class::String, name }
    }
}
