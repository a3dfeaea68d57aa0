//! What a key holds: the [`value::Value`] in its table slot, and the data type behind that value.
//!
//! A small collection is packed into one block of bytes, and a large one is a structure. Nothing
//! here knows of databases, commands or who hears of a change.

pub(crate) mod bloom;
pub(crate) mod geo;
pub(crate) mod hash;
pub(crate) mod hyperloglog;
mod integer;
pub(crate) mod json;
pub(crate) mod list;
pub(crate) mod litter;
mod name_table;
mod packed;
#[cfg(test)]
mod samples;
pub(crate) mod saving;
pub(crate) mod set;
pub(crate) mod shared_string;
pub(crate) mod sorted_set;
pub(crate) mod stream;
pub mod tuning;
pub(crate) mod value;

use value::Text;

/// What all the large forms have in common.
pub(crate) trait Large: saving::Stepwise {
    /// The number of elements.
    fn len(&self) -> usize;

    /// The bytes that it has allocated, estimated from up to `samples` elements; from all if 0.
    fn memory(&self, samples: usize) -> usize;
}

/// A collection of distinct names that can be drawn by chance.
pub(crate) trait Pool<'a> {
    /// What goes with a name: a value, a score or nothing.
    type Detail;

    fn size(&self) -> usize;

    fn elements(&self) -> impl Iterator<Item = (Text<'a>, Self::Detail)>;

    /// One element, drawn uniformly. The collection is not empty.
    fn draw(&self, random: &mut fastrand::Rng) -> (Text<'a>, Self::Detail);
}
