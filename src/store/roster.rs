//! Decides which of the devices at hand belong together, and which of them may keep their records.

use super::format::superblock::Superblock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    /// It has seen every purge that the others have.
    Current,
    /// It holds nothing yet.
    New,
    /// The store ran without it, so its records may have been purged or replaced.
    Stale,
    /// It belongs to another store, and is left alone.
    Stranger,
}

/// The secret of the store that ran last, which is the one that knows of the latest purges.
pub(super) fn secret(devices: &[&Superblock]) -> Option<[u8; 16]> {
    let used = devices.iter().rev().filter(|device| !device.is_unused());
    used.max_by_key(|device| device.run).map(|device| device.secret)
}

pub(super) fn standings(devices: &[&Superblock]) -> Vec<Standing> {
    let secret = secret(devices);
    let members = || devices.iter().filter(|device| !device.is_unused() && Some(device.secret) == secret);
    let standing = |(place, device): (usize, &&Superblock)| {
        let was_missed =
            |by: &&Superblock| by.run >= device.first_run && !by.roster.contains(&device.device_id);
        let is_copy = |(other_place, other): (usize, &&Superblock)| {
            other_place != place && other.device_id == device.device_id
        };
        match () {
            () if device.is_unused() => Standing::New,
            () if Some(device.secret) != secret => Standing::Stranger,
            () if members().any(was_missed) || devices.iter().enumerate().any(is_copy) => Standing::Stale,
            () => Standing::Current,
        }
    };
    devices.iter().enumerate().map(standing).collect()
}

#[cfg(test)]
mod tests {
    use super::Standing::*;
    use super::*;
    use crate::store::format::layout::Layout;

    fn device(device_id: u64, runs: std::ops::RangeInclusive<u64>, roster: &[u64]) -> Superblock {
        let unused = Superblock::unused(Layout::plan(1 << 30, 4096));
        Superblock { device_id, first_run: *runs.start(), run: *runs.end(), roster: roster.into(), ..unused }
    }

    #[test]
    fn a_device_that_missed_a_run_is_stale_and_its_replacement_is_not() {
        let (stayed, missed, added) =
            (device(1, 1..=2, &[1, 3]), device(2, 1..=1, &[1, 2]), device(3, 2..=2, &[1, 3]));
        assert_eq!(standings(&[&stayed, &missed, &added]), [Current, Stale, Current]);
        assert_eq!(standings(&[&missed, &added]), [Stale, Current]);
    }

    #[test]
    fn two_devices_that_each_ran_alone_are_both_stale() {
        assert_eq!(standings(&[&device(1, 1..=2, &[1]), &device(2, 1..=3, &[2])]), [Stale, Stale]);
    }

    #[test]
    fn a_start_that_was_cut_short_between_two_superblocks_loses_nothing() {
        assert_eq!(standings(&[&device(1, 1..=1, &[1]), &device(2, 2..=2, &[1, 2])]), [Current, Current]);
    }

    #[test]
    fn of_two_stores_the_one_that_ran_last_serves() {
        let (earlier, later) =
            (device(1, 1..=1, &[1]), Superblock { secret: [9; 16], ..device(2, 2..=2, &[2]) });
        assert_eq!(standings(&[&earlier, &later, &device(0, 0..=0, &[])]), [Stranger, Current, New]);
    }
}
