mod files;

pub use files::{check_file, repair_file};
