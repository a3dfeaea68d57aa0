//! Tests of the `pinion` binary from outside, over real sockets.

pub mod support;

mod atomicity;
mod commands;
mod framing;
mod limits;
mod listening;
mod pipelines;
mod respb;
mod running;
mod start_up;
