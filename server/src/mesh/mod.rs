//! How threads hand things to one another, without locks.

mod parking;
mod queues;
mod sleepers;

pub(crate) use parking::{AskedBy, Spot};
pub(crate) use queues::{Inbox, Mesh, Port};
pub(crate) use sleepers::Sleepers;
