//! The files and devices of the store, and the disks under them.

use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access, major, minor, statfs};

use super::finding::{Finding, advice, fine, problem, size};
use super::machine::Machine;
use super::probe;
use crate::config::StoreSettings;
use crate::store;

const NEW_FILE_BYTES: u64 = 1 << 30;
const UNSUITED_FILE_SYSTEMS: [(u32, &str); 5] = [
    (0x0102_1994, "tmpfs, which takes RAM and is lost at a reboot"),
    (0x9123_683e, "btrfs, whose copy-on-write scatters the log"),
    (0x2fc1_2fc1, "ZFS, whose copy-on-write scatters the log"),
    (0x794c_7630, "a container's overlay, which is lost with the container"),
    (0x6969, "NFS, which puts a network before every hit"),
];

#[derive(Default)]
pub(super) struct Disks {
    pub(super) findings: Vec<Finding>,
    /// The size that each usable device will have.
    pub(super) sizes_bytes: Vec<u64>,
    /// The bytes that new and growing files will take, by the number of their file system.
    growth_bytes: std::collections::HashMap<u64, u64>,
}

pub(super) fn inspect(machine: &Machine, settings: &StoreSettings, probing: bool) -> Disks {
    let mut disks = Disks::default();
    for path in settings.paths_or_default() {
        let home = if path.exists() {
            disks.present(&path, settings, probing)
        } else {
            disks.missing(&path, settings)
        };
        match home {
            Ok(home) => disks.judge_home(machine, &home),
            Err(finding) => disks.findings.push(finding),
        }
    }
    disks
}

impl Disks {
    /// Like `missing`, it gives a path that exists and is on the disk that the store will use.
    fn present(&mut self, path: &Path, settings: &StoreSettings, probing: bool) -> Result<PathBuf, Finding> {
        let name = path.display();
        let prospect = store::foresee(path, settings).map_err(Finding::from_error)?;
        self.take_room(path, prospect.size_bytes.saturating_sub(prospect.present_bytes))?;
        self.sizes_bytes.push(prospect.size_bytes);
        let state = if prospect.is_store { "a store" } else { "empty, and will be a store" };
        let (whole, stripe) = (size(prospect.size_bytes), size(prospect.stripe_bytes.into()));
        self.findings.push(fine(format!("{name} is {state} of {whole}, in stripes of {stripe}")));
        if prospect.is_store && prospect.size_bytes < prospect.present_bytes {
            let what =
                format!("{name} will shrink from {}, and lose what it holds", size(prospect.present_bytes));
            self.findings.push(advice(what, "remove or raise store-size, unless that is what you want"));
        }
        if !prospect.is_direct {
            let what = format!("{name} has no direct I/O, so hits are copied through the page cache");
            self.findings.push(advice(what, "put it on XFS, ext4 or a raw device"));
        } else if probing {
            self.findings.push(speed(path, prospect.present_bytes));
        }
        Ok(path.into())
    }

    fn missing(&mut self, path: &Path, settings: &StoreSettings) -> Result<PathBuf, Finding> {
        let name = path.display();
        if path.starts_with("/dev") && !path.starts_with("/dev/shm") {
            return Err(problem(format!("there is no device {name}"), "attach it, or take it out of store"));
        }
        let mut folder = folder_of(path);
        // The folders of the default store are made as needed.
        while settings.paths.is_empty() && !folder.exists() {
            folder = folder_of(folder);
        }
        writable_folder(folder, path)?;
        let size_bytes = settings.size_bytes.unwrap_or(NEW_FILE_BYTES);
        self.take_room(folder, size_bytes)?;
        self.sizes_bytes.push(size_bytes);
        self.findings.push(fine(format!("{name} will be made, with {}", size(size_bytes))));
        Ok(folder.into())
    }

    fn take_room(&mut self, place: &Path, bytes: u64) -> Result<(), Finding> {
        let (Ok(metadata), Ok(space), 1..) = (fs::metadata(place), statfs(place), bytes) else {
            return Ok(());
        };
        let wanted_bytes = self.growth_bytes.entry(metadata.dev()).or_default();
        *wanted_bytes += bytes;
        let free_bytes = space.f_bavail.saturating_mul(space.f_bsize as u64);
        if space.f_blocks > 0 && *wanted_bytes > free_bytes {
            let (wanted, free, place) = (size(*wanted_bytes), size(free_bytes), place.display());
            let what = format!("the store needs {wanted} more at {place}, where {free} are free");
            return Err(problem(what, "lower store-size, or free some space"));
        }
        Ok(())
    }

    fn judge_home(&mut self, machine: &Machine, home: &Path) {
        let Ok(metadata) = fs::metadata(home) else { return };
        let magic = statfs(home).ok().filter(|_| !is_device(&metadata)).map(|found| found.f_type as u32);
        if let Some((_, kind)) = UNSUITED_FILE_SYSTEMS.iter().find(|(known, _)| Some(*known) == magic) {
            let what = format!("{} is on {kind}", home.display());
            self.findings.push(advice(what, "put the store on XFS, ext4 or a raw device"));
        }
        let number = if is_device(&metadata) { metadata.rdev() } else { metadata.dev() };
        let finding = scheduler(machine, &format!("sys/dev/block/{}:{}", major(number), minor(number)));
        self.findings.extend(finding.filter(|finding| !self.findings.contains(finding)));
    }
}

fn is_device(metadata: &Metadata) -> bool {
    metadata.file_type().is_block_device()
}

pub(super) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref())
}

pub(super) fn writable_folder(folder: &Path, file: &Path) -> Result<(), Finding> {
    access(folder.join("."), Access::WRITE_OK | Access::EXEC_OK).map_err(|cause| {
        let remedy =
            format!("make the folder {}, and give it to the user that runs the cache", folder.display());
        problem(format!("cannot make {}: {cause}", file.display()), remedy)
    })
}

/// `link` leads to a disk or to one of its partitions.
fn scheduler(machine: &Machine, link: &str) -> Option<Finding> {
    let device = machine.resolve(link)?;
    let disk = device.ancestors().take(2).find(|disk| disk.join("queue").exists())?;
    let (name, scheduler) =
        (disk.file_name()?.to_string_lossy(), machine.choice(disk.join("queue/scheduler"))?);
    let spins = machine.number(disk.join("queue/rotational"))? == 1;
    let (kind, suited) = if spins { ("spins", "mq-deadline") } else { ("is flash", "none") };
    let what = format!("{name} {kind}, and has the I/O scheduler {scheduler}");
    Some(if scheduler == suited {
        fine(what)
    } else {
        advice(what, format!("run `millpond-tune apply --disk {name}`, which sets {suited}"))
    })
}

fn speed(path: &Path, size_bytes: u64) -> Finding {
    let rate = |read_bytes| probe::reads_per_second(path, size_bytes, read_bytes);
    match rate(16 << 10).and_then(|small| Ok((small, rate(1 << 20)?))) {
        Ok((small, large)) => fine(format!(
            "{} does {small:.0} reads of 16 KiB a second, or {:.1} Gbit/s in reads of 1 MiB\n\
             (a file's parts that were never written read faster than its disk)",
            path.display(),
            large * f64::from(8 << 20) / 1e9
        )),
        Err(cause) => {
            advice(format!("cannot probe {}: {cause}", path.display()), "allow io_uring; look at dmesg")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_partition_is_judged_by_the_scheduler_of_its_disk() {
        let judge = |rotational| {
            let files = [
                ("sdb/queue/scheduler", "[mq-deadline] none"),
                ("sdb/queue/rotational", rotational),
                ("sdb/sdb1/size", "1"),
            ];
            Machine::with(&files, |machine| scheduler(machine, "sdb/sdb1")).unwrap()
        };
        assert_eq!(judge("1"), fine("sdb spins, and has the I/O scheduler mq-deadline"));
        assert!(judge("0").to_string().contains("--disk sdb`, which sets none"));
    }
}
