//! The atomic words that a table is made of. The model check puts its own in their place.

use std::sync::atomic::{AtomicU16, AtomicU64};

pub(super) trait Atomic<T>: Default {
    fn acquire(&self) -> T;
    fn release(&self, value: T);
}

pub(super) trait Atomics {
    type Short: Atomic<u16>;
    type Long: Atomic<u64>;
}

macro_rules! impl_atomic {
    ($atomic:ty, $plain:ty) => {
        impl $crate::index::atomics::Atomic<$plain> for $atomic {
            #[inline]
            fn acquire(&self) -> $plain {
                self.load(std::sync::atomic::Ordering::Acquire)
            }

            #[inline]
            fn release(&self, value: $plain) {
                self.store(value, std::sync::atomic::Ordering::Release);
            }
        }
    };
}
#[cfg(test)]
pub(super) use impl_atomic;

impl_atomic!(AtomicU16, u16);
impl_atomic!(AtomicU64, u64);

pub(super) struct Hardware;

impl Atomics for Hardware {
    type Short = AtomicU16;
    type Long = AtomicU64;
}
