//! How a command is declared and called: its name, flags and keys, the shape of its handler, and
//! the arguments that the handler reads. The commands themselves are in `commands`.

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
