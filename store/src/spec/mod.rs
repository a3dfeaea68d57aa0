//! How a command is declared and called.

mod action;
mod args;
mod declaration;
mod keys;
mod owned;

pub use action::{Action, Attempt, DataCommand, Handler, Merge, Patience, Piece, Reach};
pub use args::Args;
pub use declaration::{Command, Flags, Group, Spec};
pub use keys::{Access, KeyPlaces, KeySpec};
pub use owned::OwnedArgs;

pub use crate::base::error::{Error, Result};
