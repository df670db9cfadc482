//! Recycled byte vectors, so that a request allocates none and an idle connection holds none.

use std::cell::RefCell;

use bytes::Bytes;

/// Capacity of a new vector, and how many are kept, for each size class.
const CLASSES: [(usize, usize); 2] = [(4096, 2048), (64 * 1024, 64)];

thread_local! {
    static FREE: RefCell<[Vec<Vec<u8>>; 2]> = const { RefCell::new([Vec::new(), Vec::new()]) };
}

/// An empty vector with room for at least `bytes`.
pub(super) fn take(bytes: usize) -> Vec<u8> {
    let Some(class) = CLASSES.iter().position(|&(capacity, _)| bytes <= capacity) else {
        return Vec::with_capacity(bytes);
    };
    FREE.with_borrow_mut(|free| free[class].pop()).unwrap_or_else(|| Vec::with_capacity(CLASSES[class].0))
}

pub(super) fn give(mut vector: Vec<u8>) {
    let fits = |&(capacity, _): &(usize, usize)| (capacity..=2 * capacity).contains(&vector.capacity());
    let Some(class) = CLASSES.iter().position(fits) else { return };
    vector.clear();
    // A frozen vector may be dropped while its thread ends.
    let _ = FREE.try_with(|free| {
        let free = &mut free.borrow_mut()[class];
        if free.len() < CLASSES[class].1 {
            free.push(vector);
        }
    });
}

/// The vector returns to the pool of the thread that drops the last view of it.
pub(super) fn freeze(vector: Vec<u8>) -> Bytes {
    struct Pooled(Vec<u8>);

    impl AsRef<[u8]> for Pooled {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }

    impl Drop for Pooled {
        fn drop(&mut self) {
            give(std::mem::take(&mut self.0));
        }
    }

    Bytes::from_owner(Pooled(vector))
}

/// Appends `data`, moving to a larger pooled vector when `vector` has no room.
pub(super) fn append(vector: &mut Vec<u8>, data: &[u8]) {
    let needed = vector.len() + data.len();
    if needed > vector.capacity() && needed <= CLASSES[1].0 {
        let mut larger = take(needed);
        larger.extend_from_slice(vector);
        give(std::mem::replace(vector, larger));
    }
    vector.extend_from_slice(data);
}

/// Like `append`, but where that would take a large vector it takes `data` itself, and leaves a spare.
pub(super) fn append_or_swap(vector: &mut Vec<u8>, data: &mut Vec<u8>) {
    if vector.is_empty() && data.len() > CLASSES[0].0 {
        let spare = take(data.len());
        give(std::mem::replace(vector, std::mem::replace(data, spare)));
    } else {
        append(vector, data);
    }
}
