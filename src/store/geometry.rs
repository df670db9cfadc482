//! What the kernel knows of the hardware under a file or block device.

use std::fs::{self, File, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use rustix::fs::{AtFlags, StatxFlags, major, minor, statx};

use super::format::BLOCK_BYTES;
use crate::config::MAX_STRIPE_BYTES;

/// The alignment that O_DIRECT reads need.
pub(super) fn sector_bytes(file: &File, metadata: &Metadata) -> u32 {
    let reported = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN)
        .map_or(0, |info| info.stx_dio_offset_align);
    let of_device =
        || queue_value(&sysfs_folder(metadata), "logical_block_size").filter(|_| is_device(metadata));
    Some(reported).filter(|bytes| *bytes > 0).or_else(of_device).unwrap_or(BLOCK_BYTES)
}

/// The data width of the RAID set, by the file system's geometry or else by the device's.
pub(super) fn stripe_bytes(metadata: &Metadata) -> Option<u32> {
    let of_file_system = || {
        let mounts = fs::read_to_string("/proc/self/mountinfo").ok().filter(|_| !is_device(metadata))?;
        mounted_stripe(&mounts, &device_number(metadata), metadata.blksize())
    };
    of_file_system().filter(is_plausible).or_else(|| device_stripe(&sysfs_folder(metadata)))
}

pub(super) fn is_device(metadata: &Metadata) -> bool {
    metadata.file_type().is_block_device()
}

fn device_number(metadata: &Metadata) -> String {
    let number = if is_device(metadata) { metadata.rdev() } else { metadata.dev() };
    format!("{}:{}", major(number), minor(number))
}

fn sysfs_folder(metadata: &Metadata) -> std::path::PathBuf {
    Path::new("/sys/dev/block").join(device_number(metadata))
}

/// A partition has the queue of its disk.
fn queue_value(folder: &Path, name: &str) -> Option<u32> {
    let read = |queue: &str| fs::read_to_string(folder.join(queue).join(name)).ok()?.trim().parse().ok();
    read("queue").or_else(|| read("../queue"))
}

fn device_stripe(folder: &Path) -> Option<u32> {
    ["optimal_io_size", "minimum_io_size"]
        .into_iter()
        .filter_map(|name| queue_value(folder, name))
        .find(is_plausible)
}

/// XFS lists `swidth` in units of 512 bytes, and ext4 `stripe` in blocks.
fn mounted_stripe(mounts: &str, device_number: &str, block_bytes: u64) -> Option<u32> {
    let mount = mounts.lines().find(|line| line.split(' ').nth(2) == Some(device_number))?;
    mount.rsplit(' ').next()?.split(',').find_map(|option| {
        let (unit_bytes, count) = match option.split_once('=')? {
            ("swidth", count) => (512, count),
            ("stripe", count) => (block_bytes, count),
            _ => return None,
        };
        count.parse::<u64>().ok()?.checked_mul(unit_bytes)?.try_into().ok()
    })
}

/// Some USB bridges report a size that is no stripe at all.
fn is_plausible(bytes: &u32) -> bool {
    *bytes > BLOCK_BYTES && bytes.is_multiple_of(BLOCK_BYTES) && u64::from(*bytes) <= MAX_STRIPE_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stripe_comes_from_the_mount_options_of_xfs_and_ext4() {
        let mounts = "\
            30 1 9:0 / /a rw,noatime shared:1 - xfs /dev/md0 rw,inode64,sunit=128,swidth=768,noquota\n\
            31 1 9:1 / /b rw - ext4 /dev/md1 rw,stripe=48\n\
            32 1 8:1 / / rw - ext4 /dev/sda1 rw,errors=remount-ro\n";
        let stripes = ["9:0", "9:1", "8:1", "9:10"].map(|number| mounted_stripe(mounts, number, 4096));
        assert_eq!(stripes, [Some(384 << 10), Some(192 << 10), None, None]);
    }

    #[test]
    fn a_partition_has_the_stripe_of_its_disk_unless_that_is_nonsense() {
        let disk = tempfile::tempdir().unwrap();
        ["queue", "part1"].into_iter().for_each(|folder| fs::create_dir(disk.path().join(folder)).unwrap());
        for (reported, stripe) in [("1572864\n", Some(1536 << 10)), ("33553920\n", None), ("0\n", None)] {
            fs::write(disk.path().join("queue/optimal_io_size"), reported).unwrap();
            assert_eq!(device_stripe(&disk.path().join("part1")), stripe);
        }
    }
}
