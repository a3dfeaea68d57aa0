//! How a command is declared and called.

mod action;
mod args;
mod error;
mod keys;
mod owned;
mod spec;

pub use action::{Action, Attempt, Handler, Merge, Patience, Piece, Reach};
pub use args::Args;
pub use error::{Error, Result};
pub use keys::{Access, KeyPlaces, KeySpec};
pub use owned::OwnedArgs;
pub use spec::{Command, Flags, Group, Spec};
