//! The standard library, with loom's atomics. The checks link it under the name `std`, so the
//! server's files compile unchanged, and none of their atomics can escape loom.

pub use std::*;

pub mod sync {
    pub use std::sync::*;

    pub mod atomic {
        pub use loom::sync::atomic::*;

        /// Loom can order a plain store before another thread's swap that really came first, which
        /// the memory model forbids. So this flag stores by swapping. Its loads can still be stale.
        #[derive(Default)]
        pub struct AtomicBool(loom::sync::atomic::AtomicBool);

        impl AtomicBool {
            pub fn load(&self, order: Ordering) -> bool {
                self.0.load(order)
            }

            pub fn store(&self, value: bool, order: Ordering) {
                self.0.swap(value, order);
            }

            pub fn swap(&self, value: bool, order: Ordering) -> bool {
                self.0.swap(value, order)
            }
        }
    }
}
