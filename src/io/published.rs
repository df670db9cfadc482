//! A pointer that any thread may read or replace without a lock. A replaced value is dropped once
//! no thread can still be looking at it.

use std::sync::atomic::Ordering;

use crossbeam_epoch::{Atomic, Guard, Owned, Shared};

pub(crate) struct Published<T>(Atomic<T>);

impl<T> Default for Published<T> {
    fn default() -> Self {
        Self(Atomic::null())
    }
}

impl<T: Send + Sync + 'static> Published<T> {
    pub(crate) fn get<'g>(&'g self, guard: &'g Guard) -> Option<&'g T> {
        // SAFETY: a value is destroyed only after every guard that could have seen it is gone.
        unsafe { self.0.load(Ordering::SeqCst, guard).as_ref() }
    }

    /// Puts `new` in place of `current` and gives a view of it, or gives it back if another
    /// thread came first.
    pub(crate) fn replace<'g>(
        &'g self,
        current: Option<&T>,
        new: Option<Box<T>>,
        guard: &'g Guard,
    ) -> Result<Option<&'g T>, Option<Box<T>>> {
        let current = current.map_or(Shared::null(), |current| Shared::from(std::ptr::from_ref(current)));
        let new = new.map_or(Shared::null(), |new| Owned::<T>::from(new).into_shared(guard));
        let replaced =
            self.0.compare_exchange(current, new, Ordering::SeqCst, Ordering::SeqCst, guard).is_ok();
        // SAFETY: the one thread whose exchange succeeds unlinks `current`, so it is destroyed once.
        // After a failure nobody else has seen `new`.
        unsafe {
            if !replaced {
                return Err(new.try_into_owned().map(Owned::into_box));
            }
            if !current.is_null() {
                guard.defer_destroy(current);
            }
            Ok(new.as_ref())
        }
    }
}

impl<T> Drop for Published<T> {
    fn drop(&mut self) {
        // SAFETY: views borrow `self`, so none is left.
        drop(unsafe { std::mem::take(&mut self.0).try_into_owned() });
    }
}
