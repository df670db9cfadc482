//! The kernel's features and settings, and this process's limits.

use rustix::process::{Resource, getrlimit};

use super::finding::{Finding, advice, fine, problem, size};
use super::machine::Machine;
use crate::config::{IoChoice, Settings};
use crate::io::{Backend, RingOptions, Runtime};

/// The file that the tuning script applies, so that the two cannot disagree.
const SYSCTLS: &str = include_str!("../../../tuning/sysctl.conf");
/// What each shard's ring and its zero-copy sends in flight should be allowed to lock.
const LOCKED_BYTES_PER_SHARD: u64 = 64 << 20;

pub(super) fn features(machine: &Machine, settings: &Settings) -> Vec<Finding> {
    let mut findings = vec![back_end(machine, settings)];
    findings.extend(huge_pages(machine));
    findings.extend(sysctls(machine));
    findings
}

/// Makes a ring just as a shard would.
fn back_end(machine: &Machine, settings: &Settings) -> Finding {
    let release = machine.read("proc/sys/kernel/osrelease").unwrap_or_default();
    let options = RingOptions { sqpoll: settings.sqpoll, ..RingOptions::default() };
    let Err(error) = Runtime::new(Backend::Uring(options)) else {
        return match settings.io {
            IoChoice::Epoll => advice("io is epoll, although io_uring works here", "remove the setting io"),
            _ => fine(format!("Linux {release} has io_uring with multishot receive and zero-copy send")),
        };
    };
    let remedy = if machine.number("proc/sys/kernel/io_uring_disabled").is_some_and(|level| level > 0) {
        "run `sysctl kernel.io_uring_disabled=0`"
    } else if matches!(error.raw_os_error(), Some(libc::EPERM | libc::EACCES | libc::ENOSYS)) {
        "allow io_uring_setup, io_uring_enter and io_uring_register in the container's seccomp profile"
    } else if error.raw_os_error() == Some(libc::ENOMEM) {
        "raise the limit on locked memory"
    } else {
        "use Linux 6.1 or later"
    };
    let what = format!("io_uring does not work on this Linux {release}: {error}");
    match settings.io {
        IoChoice::Uring => problem(what, format!("{remedy}, or set io = \"auto\"")),
        IoChoice::Auto => advice(format!("{what}; epoll will be used"), remedy),
        IoChoice::Epoll => fine("the back end is epoll, as the settings ask"),
    }
}

fn huge_pages(machine: &Machine) -> Option<Finding> {
    Some(match machine.choice("sys/kernel/mm/transparent_hugepage/enabled")?.as_str() {
        "never" => {
            advice("transparent huge pages are off, which slows disk hits and a large index", super::TUNE)
        }
        mode => fine(format!("transparent huge pages: {mode}")),
    })
}

fn sysctls(machine: &Machine) -> Vec<Finding> {
    let wanted =
        SYSCTLS.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split_once(" = "));
    let short = wanted.filter_map(|(key, value)| {
        let now = machine.read(format!("proc/sys/{}", key.replace('.', "/")))?;
        // Of several numbers, the last is the upper bound, which is the one that matters.
        let last = |text: &str| text.split_whitespace().last()?.parse::<u64>().ok();
        let (now, bound) = (last(&now)?, last(value)?);
        let is_met = if bound == 0 { now == 0 } else { now >= bound };
        (!is_met).then(|| format!("{key} is {now}, not {bound}"))
    });
    let short: Vec<String> = short.collect();
    if short.is_empty() {
        return vec![fine("the sysctl settings suit a cache")];
    }
    vec![advice(short.join("\n"), super::TUNE)]
}

/// Hard limits, because the cache raises its own soft ones.
pub(super) fn limits(settings: &Settings, shards: usize) -> Vec<Finding> {
    let hard = |resource| getrlimit(resource).maximum.unwrap_or(u64::MAX);
    vec![
        descriptors(hard(Resource::Nofile), settings.limits.connections),
        locked_memory(hard(Resource::Memlock), shards),
    ]
}

fn descriptors(limit: u64, connections: usize) -> Finding {
    // A client may need a connection to an origin too.
    let wanted = 2 * connections as u64;
    if limit >= wanted {
        return fine(format!("{limit} descriptors are enough for {connections} clients"));
    }
    advice(
        format!(
            "{limit} descriptors are enough for {} clients, but limits.connections is {connections}",
            limit / 2
        ),
        format!(
            "run it under the systemd unit with LimitNOFILE={wanted} or more, or lower limits.connections"
        ),
    )
}

fn locked_memory(limit_bytes: u64, shards: usize) -> Finding {
    match limit_bytes {
        u64::MAX => fine("locked memory is unlimited"),
        _ if limit_bytes >= LOCKED_BYTES_PER_SHARD * shards as u64 => {
            fine(format!("{} may be locked", size(limit_bytes)))
        }
        _ => advice(
            format!("only {} may be locked, which leaves little for zero-copy sends", size(limit_bytes)),
            "run it under the systemd unit, which has LimitMEMLOCK=infinity, or after `ulimit -l unlimited`",
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sysctl_is_reported_when_it_is_too_low_or_should_be_off_and_not_when_it_is_higher() {
        let files = [
            ("proc/sys/net/core/somaxconn", "4096\n"),
            ("proc/sys/net/ipv4/tcp_wmem", "4096\t16384\t99999999\n"),
            ("proc/sys/kernel/numa_balancing", "1\n"),
        ];
        let what = "net.core.somaxconn is 4096, not 65535\nkernel.numa_balancing is 1, not 0";
        assert_eq!(Machine::with(&files, sysctls), [advice(what, crate::cli::check::TUNE)]);
        assert!(matches!(Machine::with(&files[1..2], sysctls)[..], [Finding::Fine(_)]));
    }
}
