//! Changes to who watches, awaits, subscribes or tracks in a store. They need no place in the order
//! of rounds, and so only wait until the store is at hand.

use std::sync::Arc;

use pinion_store::pubsub::{Feed, Subscriber};
use pinion_store::tracking::Tracker;
use pinion_store::{Key, Waiter, Watch};

use super::Partition;

pub(crate) enum InterestChange {
    Unwatch { database: usize, key: Box<[u8]>, watch: Arc<Watch> },
    ForgetWaiter(Arc<Waiter>),
    Subscribe(Feed, Box<[u8]>, Subscriber),
    Unsubscribe(Feed, Box<[u8]>, Subscriber),
    UntrackPrefixes(Arc<[Arc<[u8]>]>, Arc<Tracker>),
}

impl Partition {
    pub(super) fn apply_postponed_interests(&mut self) {
        std::mem::take(&mut self.postponed).into_iter().for_each(|it| self.change_interest(it));
    }

    pub(crate) fn change_interest(&mut self, change: InterestChange) {
        // No change may overtake one that was postponed.
        let Some(store) = self.loans.own_mut().filter(|_| self.postponed.is_empty()) else {
            return self.postponed.push(change);
        };
        match change {
            InterestChange::Unwatch { database, key, watch } => {
                store.unwatch(database, Key::new(&key), &watch)
            }
            InterestChange::ForgetWaiter(waiter) => store.forget_waiter(&waiter),
            InterestChange::Subscribe(feed, name, client) => {
                store.pubsub.subscribe(feed, &name, client)
            }
            InterestChange::Unsubscribe(feed, name, client) => {
                store.pubsub.unsubscribe(feed, &name, client)
            }
            InterestChange::UntrackPrefixes(prefixes, tracker) => {
                prefixes.iter().for_each(|prefix| store.untrack_prefix(prefix, &tracker))
            }
        }
    }
}
