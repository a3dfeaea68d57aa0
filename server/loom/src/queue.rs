//! Stands in for crossbeam's queue, whose atomics loom cannot see.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

/// A queue for one producer and one consumer. It has no fence that could hide a missing one.
pub(crate) struct ArrayQueue<T> {
    /// Loom does not see this lock, so only `pushed` publishes an item.
    state: Mutex<State<T>>,
    pushed: AtomicU64,
    capacity: usize,
}

struct State<T> {
    items: VecDeque<T>,
    popped: u64,
}

impl<T> ArrayQueue<T> {
    pub(crate) fn new(capacity: usize) -> Self {
        let state = Mutex::new(State { items: VecDeque::new(), popped: 0 });
        Self { state, pushed: AtomicU64::new(0), capacity }
    }

    pub(crate) fn push(&self, item: T) -> Result<(), T> {
        if self.state.lock().unwrap().items.len() == self.capacity {
            return Err(item);
        }
        self.state.lock().unwrap().items.push_back(item);
        self.pushed.fetch_add(1, Release);
        Ok(())
    }

    pub(crate) fn pop(&self) -> Option<T> {
        let pushed = self.pushed.load(Acquire);
        let mut state = self.state.lock().unwrap();
        (state.popped < pushed).then(|| {
            state.popped += 1;
            state.items.pop_front().unwrap()
        })
    }
}
