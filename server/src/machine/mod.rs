//! The host that the server runs on: its CPUs, its limits and its tuning.

pub(crate) mod host_check;
pub(crate) mod limits;
pub(crate) mod pagers;
pub(crate) mod placement;
