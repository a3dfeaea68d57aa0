//! The format's numbers.

use crc_fast::CrcAlgorithm;

pub(super) const CHECKSUM: CrcAlgorithm = CrcAlgorithm::Crc64Redis;

/// The first byte of a length that takes more than 14 bits, or of a specially encoded string.
pub(super) mod prefix {
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INTEGER_8: u8 = 0xC0;
    pub const INTEGER_32: u8 = 0xC2;
    pub const COMPRESSED: u8 = 0xC3;
}

/// The first byte of a record that holds a key.
pub(super) mod types {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const MODULE_UNFRAMED: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_OF_LISTPACKS: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    pub const VALKEY_TIMED_HASH: u8 = 22;
    pub const VALKEY_PATH_HASH: u8 = 23;
    pub const REDIS_EARLY_TIMED_HASH: u8 = 22;
    pub const REDIS_EARLY_TIMED_HASH_LISTPACK: u8 = 23;
    pub const REDIS_TIMED_HASH: u8 = 24;
    pub const REDIS_TIMED_HASH_LISTPACK: u8 = 25;
    pub const REDIS_STREAM_4: u8 = 26;
    pub const REDIS_STREAM_5: u8 = 27;
    pub const REDIS_ARRAY: u8 = 28;
}

/// The first byte of any other record.
pub(super) mod opcode {
    pub const VALKEY_COMMAND: u8 = 242;
    pub const VALKEY_SLOT_IMPORT: u8 = 243;
    pub const REDIS_KEY_METADATA: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const EARLY_FUNCTION: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const RESIZE: u8 = 251;
    pub const DEADLINE_MILLIS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT: u8 = 254;
    pub const END: u8 = 255;
}
