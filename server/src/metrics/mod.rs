//! The HTTP endpoint for Prometheus and for health checks, on a thread of its own.

mod endpoint;
mod registry;

pub(crate) use endpoint::Endpoint;
