//! Loom's atomics, with the standard library's `update`, which they lack.

use std::ops::Deref;
use std::sync::atomic::Ordering;

use loom::sync::atomic;

pub type AtomicPtr<T> = Updatable<atomic::AtomicPtr<T>>;
pub type AtomicU64 = Updatable<atomic::AtomicU64>;

#[derive(Default)]
pub struct Updatable<A>(A);

impl<A> Deref for Updatable<A> {
    type Target = A;

    fn deref(&self) -> &A {
        &self.0
    }
}

impl<T> AtomicPtr<T> {
    pub fn update(
        &self,
        set: Ordering,
        fetch: Ordering,
        change: impl Fn(*mut T) -> *mut T,
    ) -> *mut T {
        retry(|old| self.compare_exchange(old, change(old), set, fetch))
    }
}

impl AtomicU64 {
    pub fn update(&self, set: Ordering, fetch: Ordering, change: impl Fn(u64) -> u64) -> u64 {
        retry(|old| self.compare_exchange(old, change(old), set, fetch))
    }
}

/// Repeats a compare-and-swap until it succeeds. It starts from zero, as if after a stale load.
/// With a real load first, loom misses the swap's race with an earlier load by another thread, and
/// never tries the two in the other order.
fn retry<T: Default>(swap: impl Fn(T) -> Result<T, T>) -> T {
    let mut expected = T::default();
    loop {
        match swap(expected) {
            Ok(old) => return old,
            Err(found) => expected = found,
        }
    }
}
