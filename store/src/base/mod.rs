//! Small helpers that know nothing of the rest of the store: hashing, bit fields, glob patterns,
//! C's `long double`, and the error that a command answers with.

pub(crate) mod bits;
pub(crate) mod error;
pub mod glob;
pub(crate) mod hash;
pub(crate) mod long_double;
pub(crate) mod murmur;
