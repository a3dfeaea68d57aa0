//! The collection types. A small one is packed into one block of bytes; a large one is a structure.

pub(crate) mod hash;
pub(crate) mod list;
pub(crate) mod set;
pub(crate) mod sorted_set;

/// What all the large forms have in common.
pub(crate) trait Large {
    /// The number of elements.
    fn len(&self) -> usize;

    /// The bytes that it has allocated, estimated from up to `samples` elements; from all if 0.
    fn memory(&self, samples: usize) -> usize;
}
