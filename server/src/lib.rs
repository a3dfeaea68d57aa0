//! The Pinion server.
