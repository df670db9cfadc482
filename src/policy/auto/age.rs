//! An age is the number of requests since an object's last. Ages are learned about in doubling buckets.

/// They reach 17 billion requests. Anything older is in the last.
pub(super) const BUCKETS: usize = 32;

pub(super) fn bucket(age: u64) -> usize {
    ((age / 4 + 1).ilog2() as usize).min(BUCKETS - 1)
}

pub(super) fn start(bucket: usize) -> u64 {
    width(bucket) - 4
}

pub(super) fn width(bucket: usize) -> u64 {
    4 << bucket
}
