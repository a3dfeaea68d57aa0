//! Tests of the `pinion` binary from outside, over real sockets.

pub mod support;

mod access;
mod atomicity;
mod blocking;
mod bloom;
mod channels;
mod cli;
mod command_line;
mod commands;
mod config_check;
mod eviction;
mod file_systems;
mod framing;
mod json;
mod library;
mod limits;
mod listening;
mod long_frames;
mod manual;
mod monitoring;
mod notifications;
mod overload;
mod persistence;
mod pipelines;
mod pubsub;
mod replay;
mod respb;
mod running;
mod scripts;
mod service;
mod signals;
mod start_up;
mod streams;
mod subscription_rush;
mod tls;
mod transactions;
