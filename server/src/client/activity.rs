//! What a client may be in the middle of. Most never are, so it is kept out of line.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use pinion_protocol::Arg;
use pinion_store::spec::{OwnedArgs, Patience};
use pinion_store::{Served, Waiter, Watch};

use super::Tracking;
use crate::base::host::Nanos;
use crate::claims::Topic;
use crate::commands::table::Registered;

#[derive(Default)]
pub(crate) struct Activity {
    pub(crate) transaction: Option<Transaction>,
    pub(crate) watching: Option<Watching>,
    pub(crate) blocked: Option<Blocked>,
    pub(crate) subscriptions: Subscriptions,
    pub(crate) tracking: Option<Tracking>,
    /// Pushes that belong after a reply that is not complete yet.
    pub(crate) later_pushes: Option<Vec<u8>>,
    /// Whether the client has asked for no reply to the command after its last mark.
    pub(crate) muted_at_mark: bool,
}

#[derive(Default)]
pub(crate) struct Transaction {
    /// Each with its place in `args`.
    pub(crate) commands: Vec<(&'static Registered, Range<usize>)>,
    pub(crate) args: OwnedArgs,
    /// A command was refused, so none will run.
    pub(crate) spoilt: bool,
    /// `EXEC` as the client has spelt it, for monitors.
    pub(crate) exec_name: [u8; 4],
}

impl Transaction {
    pub(crate) fn push(&mut self, command: &'static Registered, args: &[Arg]) {
        if !self.spoilt {
            self.commands.push((command, self.args.extend(args)));
        }
    }
}

#[derive(Default)]
pub(crate) struct Watching {
    pub(crate) watch: Arc<Watch>,
    /// Each with its database.
    pub(crate) keys: BTreeSet<(u16, Box<[u8]>)>,
}

pub(crate) struct Blocked {
    pub(crate) waiter: Arc<Waiter>,
    pub(crate) link: Option<Topic>,
    pub(crate) muted: bool,
    pub(crate) stage: Stage,
}

pub(crate) enum Stage {
    /// Its round is not answered yet. It may have found nothing, and may even have been served since.
    Trying(Option<Patience>, Option<Served>),
    /// Until then, if not for ever.
    Waiting(Option<Nanos>),
}

/// By [`pinion_store::pubsub::Feed`].
pub(crate) type Subscriptions = [BTreeSet<Box<[u8]>>; 3];

impl Activity {
    pub(crate) fn is_subscribed(&self) -> bool {
        self.subscriptions.iter().any(|names| !names.is_empty())
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.transaction.is_none()
            && self.watching.is_none()
            && self.blocked.is_none()
            && self.later_pushes.is_none()
            && self.tracking.is_none()
            && !self.is_subscribed()
    }
}
