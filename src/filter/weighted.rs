//! The filter of Weber, Daneck and Reich: a weighted sum of the fetch's phases against the object's size.

use crate::policy::Timings;

/// The paper's Table 2, for each millisecond and each byte.
pub(super) const REQUEST_WEIGHT: f64 = 50.0;
pub(super) const ACCESS_WEIGHT: f64 = 100.0;
pub(super) const TRANSFER_WEIGHT: f64 = 250.0;
pub(super) const SIZE_WEIGHT: f64 = -1.0;

/// An object is admitted at 0 or above.
pub(crate) fn rating(size_bytes: u64, timings: &Timings) -> f64 {
    let weighted_us = REQUEST_WEIGHT * f64::from(timings.request_us)
        + ACCESS_WEIGHT * f64::from(timings.access_us)
        + TRANSFER_WEIGHT * f64::from(timings.transfer_us);
    weighted_us / 1000.0 + SIZE_WEIGHT * size_bytes as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rate(size_bytes: u64, [request_ms, access_ms, transfer_ms]: [u32; 3]) -> f64 {
        let timings = Timings {
            request_us: request_ms * 1000,
            access_us: access_ms * 1000,
            transfer_us: transfer_ms * 1000,
        };
        rating(size_bytes, &timings)
    }

    #[test]
    fn table_3_of_the_paper_holds_to_the_digit() {
        assert_eq!(rate(142_694, [0, 1_514, 4_352]), 1_096_706.0);
        assert_eq!(rate(91_989, [0, 31, 203]), -38_139.0);
        assert_eq!(rate(10_121_411, [140, 250, 133_693]), 23_333_839.0);
    }
}
