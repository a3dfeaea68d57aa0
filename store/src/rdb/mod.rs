//! Redis's snapshot format, which is also that of `DUMP` and `RESTORE`.
//!
//! Pinion writes the oldest [`Version`] that holds the data, and reads those of Redis 2.6 to 8.8 and of
//! Valkey up to 9.2, in all their encodings. Nothing that it reads can cause a panic, and memory grows
//! only with the bytes that are really there.

mod bloom;
mod contents;
mod decode;
mod error;
mod foreign;
mod format;
mod frames;
mod functions;
mod hash;
mod json;
mod listpack;
pub(crate) mod long_record;
mod lzf;
mod module;
mod objects;
mod packed;
mod payload;
mod read;
mod run;
mod set_frame;
mod skim;
mod source;
mod stream;
#[cfg(test)]
pub(crate) mod tests;
mod version;
mod write;

pub use error::ReadError;
pub use functions::{dump_libraries, library_records, restore_libraries};
pub use long_record::{LongRecord, Outlet};
pub(crate) use lzf::Compressor;
pub(crate) use payload::{Payload, dump, dump_in};
pub use read::{ReadOptions, Summary, read, split};
pub use run::Run;
pub(crate) use set_frame::encode_set;
pub use version::{Dialect, Version};
pub(crate) use write::Encoder;
pub use write::Writer;
