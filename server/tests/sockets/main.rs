//! Tests of the `pinion` binary from outside, over real sockets.

pub mod support;

mod listening;
