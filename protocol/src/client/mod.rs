//! A blocking client for Pinion, Valkey and Redis.
//!
//! [`Options`] makes a [`Connection`], which hands out [`Channel`]s. Each channel is a client of its
//! own to the server. In RESPB they share one socket, and in RESP each has its own.
//!
//! ```
//! use pinion_protocol::Value;
//! use pinion_protocol::client::Options;
//! # mod doc { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc/server.rs")); }
//! # let (_server, path) = doc::start_server();
//!
//! let connection = Options::new().connect_unix(path)?;
//! let mut channel = connection.channel()?;
//! channel.call(&["SET", "greeting", "hello"])?;
//! assert_eq!(channel.call(&["GET", "greeting"])?, Value::Bulk(b"hello".into()));
//!
//! let mut other = connection.channel()?;
//! let worker = std::thread::spawn(move || other.pipeline([["INCR", "n"], ["INCR", "n"]]));
//! assert_eq!(worker.join().unwrap()?, [Value::Integer(1), Value::Integer(2)]);
//! # Ok::<(), pinion_protocol::client::Error>(())
//! ```

mod channel;
mod connection;
mod error;
mod link;
mod options;
mod pairing;
mod routes;
mod socket;

pub use channel::Channel;
pub use connection::Connection;
pub use error::{Error, Result};
pub use options::{Direction, Options};
