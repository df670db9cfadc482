//! Becomes an ordinary user once the listeners are bound.
//!
//! Linux keeps users and capabilities for each thread, and a new thread inherits them. So this must run
//! while there is only one.

use std::io;

use rustix::process::{Gid, Uid, geteuid};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use crate::config::{Error, Settings};

/// Does nothing unless `user` is set. Of all capabilities it keeps the one that `keep-client-address` needs.
pub(crate) fn give_up(settings: &Settings) -> Result<(), Error> {
    let keeps_addresses = settings.listeners.iter().any(|listener| listener.keep_client_address);
    if let Some(name) = &settings.user {
        let wrong = |problem: String| Error::new(format!("user is \"{name}\"; {problem}"));
        let read = |path| std::fs::read_to_string(path).unwrap_or_default();
        let account = Account::find(name, &read("/etc/passwd"), &read("/etc/group"))
            .ok_or_else(|| wrong("write a name from /etc/passwd, or a number".into()))?;
        let kept = if keeps_addresses { CapabilitySet::NET_RAW } else { CapabilitySet::empty() };
        account.assume(kept).map_err(|cause| wrong(format!("cannot become it: {cause}; start as root")))?;
    }
    let may_use_any_address =
        |sets: CapabilitySets| sets.effective.intersects(CapabilitySet::NET_RAW | CapabilitySet::NET_ADMIN);
    if keeps_addresses && !thread::capabilities(None).is_ok_and(may_use_any_address) {
        return Err(Error::new("keep-client-address needs the capability CAP_NET_RAW; grant it"));
    }
    Ok(())
}

#[derive(Debug, PartialEq)]
struct Account {
    user: u32,
    /// The primary one first.
    groups: Vec<u32>,
}

impl Account {
    fn find(name: &str, users: &str, groups: &str) -> Option<Self> {
        let mut users = users.lines().map(|line| line.split(':').collect::<Vec<_>>());
        let found = users.find(|fields| fields.len() > 3 && (fields[0] == name || fields[2] == name));
        let (name, user, group) =
            found.map_or((name, name, name), |fields| (fields[0], fields[2], fields[3]));
        let memberships = groups.lines().filter_map(|line| match line.split(':').collect::<Vec<_>>()[..] {
            [_, _, group, members] if members.split(',').any(|member| member == name) => Some(group),
            _ => None,
        });
        // The highest number means "no change" to the kernel.
        let number = |text: &str| text.parse().ok().filter(|number| *number != u32::MAX);
        let groups = [group].into_iter().chain(memberships).map(number).collect::<Option<_>>()?;
        Some(Self { user: number(user)?, groups })
    }

    fn assume(&self, kept: CapabilitySet) -> io::Result<()> {
        if std::fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1) {
            return Err(io::Error::other("other threads are running already"));
        }
        let user = Uid::from_raw(self.user);
        if geteuid() != user {
            let groups: Vec<_> = self.groups.iter().copied().map(Gid::from_raw).collect();
            thread::set_thread_groups(&groups)?;
            thread::set_thread_res_gid(groups[0], groups[0], groups[0])?;
            thread::set_keep_capabilities(true)?;
            thread::set_thread_res_uid(user, user, user)?;
            thread::set_keep_capabilities(false)?;
        }
        let kept = kept & thread::capabilities(None)?.permitted;
        let sets = CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() };
        thread::set_capabilities(None, sets)?;
        Ok(thread::set_no_new_privs(true)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_account_is_found_by_name_or_number_with_all_its_groups() {
        let find =
            |name| Account::find(name, "root:x:0:0::/:\ncache:x:90:91::/:\n", "disk:x:6:a,cache\nb:x:7:\n");
        assert_eq!(find("cache"), Some(Account { user: 90, groups: vec![91, 6] }));
        assert_eq!(find("90"), find("cache"));
        assert_eq!(find("500"), Some(Account { user: 500, groups: vec![500] }));
        assert_eq!([find("absent"), find("4294967295")], [None, None]);
    }
}
