//! Changes to a store that need no place in the order, and so only wait until it is at hand.

use std::sync::Arc;

use pinion_store::pubsub::{Feed, Subscriber};
use pinion_store::{Waiter, Watch};

use super::Engine;

pub(crate) enum Chore {
    Unwatch { database: usize, key: Box<[u8]>, watch: Arc<Watch> },
    ForgetWaiter(Arc<Waiter>),
    Subscribe(Feed, Box<[u8]>, Subscriber),
    Unsubscribe(Feed, Box<[u8]>, Subscriber),
}

impl Engine {
    pub(super) fn do_chore(&mut self, chore: Chore) {
        let Some(store) = &mut self.stores[self.shard] else { return self.chores.push(chore) };
        match chore {
            Chore::Unwatch { database, key, watch } => {
                store.unwatch(database, pinion_store::Key::new(&key), &watch);
            }
            Chore::ForgetWaiter(waiter) => store.forget_waiter(&waiter),
            Chore::Subscribe(feed, name, client) => store.pubsub.subscribe(feed, &name, client),
            Chore::Unsubscribe(feed, name, client) => store.pubsub.unsubscribe(feed, &name, client),
        }
    }

    /// The store is back.
    pub(super) fn do_postponed_chores(&mut self) {
        for chore in std::mem::take(&mut self.chores) {
            self.do_chore(chore);
        }
    }
}
