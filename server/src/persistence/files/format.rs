//! The bytes of a log's header and of its blocks' headers.

use crc32c::{crc32c, crc32c_append};

pub const MAGIC: [u8; 8] = *b"PINIONLG";
const VERSION: u32 = 1;
const FOLLOWS: u32 = 1;
pub const HEADER_LEN: usize = 52;
pub const BLOCK_HEADER_LEN: usize = 24;
const CHECKSUM_LEN: usize = size_of::<u32>();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub generation: u64,
    /// Random, so that no stored value and no other file's block passes for a block of this log.
    pub salt: u64,
    pub follows: Option<Predecessor>,
}

/// The log that another one continues.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Predecessor {
    pub generation: u64,
    /// Its length, all of it synced.
    pub len: u64,
}

impl Header {
    pub fn encode(&self) -> Vec<u8> {
        let (flags, predecessor) = match self.follows {
            Some(predecessor) => (FOLLOWS, predecessor),
            None => (0, Predecessor { generation: 0, len: 0 }),
        };
        let numbers = [self.generation, self.salt, predecessor.generation, predecessor.len];
        let mut bytes = MAGIC.to_vec();
        bytes.extend([VERSION, flags].map(u32::to_be_bytes).as_flattened());
        bytes.extend(numbers.map(u64::to_be_bytes).as_flattened());
        bytes.extend(crc32c(&bytes).to_be_bytes());
        bytes
    }

    /// `bytes` are the first `HEADER_LEN` of the file, or all if it has fewer.
    pub fn decode(bytes: &[u8]) -> Result<Self, String> {
        let damage = |cause| Err(format!("damage at offset 0: {cause}"));
        if !bytes.starts_with(&MAGIC) {
            return damage("the file does not start as a Pinion log does");
        }
        // A later version may lay out the rest differently, checksum included.
        if bytes.len() >= 12 && u32_at(bytes, 8) > VERSION {
            return Err(format!(
                "the log has format version {}, and this release reads up to version {VERSION}; \
                 use a newer Pinion",
                u32_at(bytes, 8)
            ));
        }
        let checked = HEADER_LEN - CHECKSUM_LEN;
        if bytes.len() < HEADER_LEN || crc32c(&bytes[..checked]) != u32_at(bytes, checked) {
            return damage("the header fails its checksum");
        }
        let generation = u64_at(bytes, 16);
        let predecessor = Predecessor { generation: u64_at(bytes, 32), len: u64_at(bytes, 40) };
        let follows = match (u32_at(bytes, 8), u32_at(bytes, 12)) {
            (VERSION, 0) => None,
            (VERSION, FOLLOWS) if predecessor.generation < generation => Some(predecessor),
            _ => return damage("the header's fields are invalid"),
        };
        Ok(Self { generation, salt: u64_at(bytes, 24), follows })
    }

    fn block_checksum(&self, offset: u64, fields: &[u8]) -> u32 {
        let place = [self.generation, self.salt, offset].map(u64::to_be_bytes);
        crc32c_append(crc32c(place.as_flattened()), fields)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct BlockHeader {
    pub payload_len: u64,
    /// How much of the log was known to be on disk when the block was written.
    pub synced: u64,
    pub payload_checksum: u32,
}

impl BlockHeader {
    pub fn new(payload: &[u8], synced: u64) -> Self {
        Self { payload_len: payload.len() as u64, synced, payload_checksum: crc32c(payload) }
    }

    pub fn encode(&self, log: &Header, offset: u64) -> [u8; BLOCK_HEADER_LEN] {
        let mut bytes = [0; BLOCK_HEADER_LEN];
        bytes[..8].copy_from_slice(&self.payload_len.to_be_bytes());
        bytes[8..16].copy_from_slice(&self.synced.to_be_bytes());
        bytes[16..20].copy_from_slice(&self.payload_checksum.to_be_bytes());
        let checksum = log.block_checksum(offset, &bytes[..20]);
        bytes[20..].copy_from_slice(&checksum.to_be_bytes());
        bytes
    }

    /// Returns `None` unless these bytes were written as a header at this offset of this log.
    pub fn decode(bytes: &[u8; BLOCK_HEADER_LEN], log: &Header, offset: u64) -> Option<Self> {
        let synced = u64_at(bytes, 8);
        let valid = (HEADER_LEN as u64..=offset).contains(&synced)
            && log.block_checksum(offset, &bytes[..20]) == u32_at(bytes, 20);
        valid.then(|| Self {
            payload_len: u64_at(bytes, 0),
            synced,
            payload_checksum: u32_at(bytes, 16),
        })
    }
}

fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(std::array::from_fn(|index| bytes[at + index]))
}

fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|index| bytes[at + index]))
}
