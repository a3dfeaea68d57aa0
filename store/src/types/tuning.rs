//! The settings that decide which form a value takes.
//!
//! Each constructor takes any number, and lowers it to what the packed form can hold. The limits
//! bear only on edits, so a value that was packed under other limits stays readable.

/// The most elements in a packed hash, set or sorted set, each of which is searched and saved in
/// one step.
pub(super) const MAX_PACKED_ELEMENTS: usize = (1 << 14) - 1;
pub(super) const MAX_ROW_STRING: usize = 2031;
pub(super) const MAX_SORTED_MEMBER: usize = u8::MAX as usize;
/// Offsets in a list's chunk and in a stream's node have 16 bits.
const MAX_NODE_BYTES: usize = u16::MAX as usize;
/// With more, a node's shared field names could expand further than a file's reader allows.
pub(crate) const MAX_NODE_ENTRIES: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    pub hash: RowLimits,
    pub set: SetLimits,
    pub sorted_set: SortedSetLimits,
    pub list: ListLimits,
    pub stream: NodeLimits,
    /// The length that a sparse HyperLogLog may grow to.
    pub sparse_bytes: usize,
}

impl Tuning {
    pub const DEFAULT: Self = Self {
        hash: RowLimits::new(512, MAX_ROW_STRING),
        set: SetLimits::new(512, 128, 64),
        sorted_set: SortedSetLimits::new(128, 64),
        list: ListLimits::new(-2),
        stream: NodeLimits::new(100, 4096),
        sparse_bytes: 3000,
    };
}

const fn at_most(number: usize, most: usize) -> usize {
    if number < most { number } else { most }
}

/// The limits on a hash or a set that is packed as rows.
#[derive(Clone, Copy, Debug)]
pub struct RowLimits {
    pub(super) rows: u16,
    pub(super) string_len: u16,
    /// Bounds what an edit moves.
    pub(super) bytes: u32,
}

impl RowLimits {
    pub(super) const WIDEST: Self = Self::new(usize::MAX, usize::MAX);

    pub const fn new(rows: usize, string_len: usize) -> Self {
        Self {
            rows: at_most(rows, MAX_PACKED_ELEMENTS) as u16,
            string_len: at_most(string_len, MAX_ROW_STRING) as u16,
            // The smaller has room for 512 pairs of 64 bytes.
            bytes: if rows <= 512 { 66 << 10 } else { 256 << 10 },
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct SetLimits {
    /// The most members in an array of integers.
    pub(super) integers: u16,
    pub(super) rows: RowLimits,
}

impl SetLimits {
    pub const fn new(integers: usize, rows: usize, string_len: usize) -> Self {
        let integers = at_most(integers, MAX_PACKED_ELEMENTS) as u16;
        Self { integers, rows: RowLimits::new(rows, string_len) }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct SortedSetLimits {
    pub(super) members: u16,
    pub(super) member_len: u16,
}

impl SortedSetLimits {
    pub const fn new(members: usize, member_len: usize) -> Self {
        Self {
            members: at_most(members, MAX_PACKED_ELEMENTS) as u16,
            member_len: at_most(member_len, MAX_SORTED_MEMBER) as u16,
        }
    }
}

/// The limits on each chunk of a list.
#[derive(Clone, Copy, Debug)]
pub struct ListLimits {
    pub(super) elements: u16,
    pub(super) bytes: u16,
    /// In a long list, text of at least this length gets a node of its own even if it would fit.
    pub plain_from: u32,
}

impl ListLimits {
    pub(super) const WIDEST: Self = Self::new(-5);

    /// `size` is a count of elements, or else -1 to -5 for 4 KB to 64 KB.
    pub const fn new(size: i32) -> Self {
        let magnitude = size.unsigned_abs() as usize;
        let (elements, bytes) = match size {
            ..0 => (usize::MAX, 2048 << at_most(magnitude, 5)),
            0 => (1, 8192),
            1.. => (magnitude, 8192),
        };
        Self {
            elements: at_most(elements, u16::MAX as usize) as u16,
            bytes: at_most(bytes, MAX_NODE_BYTES) as u16,
            plain_from: u32::MAX,
        }
    }
}

/// The limits on each node of a stream. Clients see them in what approximate trimming leaves.
#[derive(Clone, Copy, Debug)]
pub struct NodeLimits {
    pub(super) entries: u16,
    pub(super) bytes: u16,
    /// The most entries that an approximate trim without a `LIMIT` removes.
    pub(crate) trimmed: u32,
}

impl NodeLimits {
    /// 0 asks for as much as possible.
    pub const fn new(entries: usize, bytes: usize) -> Self {
        Self {
            entries: at_most(entries.wrapping_sub(1), MAX_NODE_ENTRIES - 1) as u16 + 1,
            bytes: at_most(bytes.wrapping_sub(1), MAX_NODE_BYTES - 1) as u16 + 1,
            trimmed: if entries == 0 { 10_000 } else { 100 * at_most(entries, 10_000) as u32 },
        }
    }
}
