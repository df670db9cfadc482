//! The tuning script, on a folder that stands in for a machine with two NUMA nodes.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Ran, project, run};

const FILES: &[(&str, &str)] = &[
    ("proc/sys/kernel/random/boot_id", "first\n"),
    ("proc/sys/net/core/somaxconn", "4096\n"),
    ("proc/sys/net/ipv4/tcp_wmem", "4096 87380 67108864\n"),
    ("proc/sys/net/ipv4/tcp_slow_start_after_idle", "1\n"),
    ("proc/irq/98/smp_affinity_list", "0-7\n"),
    ("proc/irq/100/smp_affinity_list", "0-7\n"),
    ("sys/devices/system/cpu/online", "0-7\n"),
    ("sys/class/net/eth0/device/local_cpulist", "4-7\n"),
    ("sys/class/net/eth0/device/msi_irqs/98", ""),
    ("sys/class/net/eth0/device/msi_irqs/100", ""),
    ("sys/class/net/eth0/queues/tx-0/xps_cpus", "00\n"),
    ("sys/class/net/eth0/queues/tx-1/xps_cpus", "00\n"),
    ("sys/block/sda/queue/rotational", "1\n"),
    ("sys/block/sda/queue/scheduler", "none\n"),
    ("sys/block/nvme0n1/queue/rotational", "0\n"),
    ("sys/block/nvme0n1/queue/scheduler", "[none] mq-deadline\n"),
    ("sbin/channels", "8\n"),
    (
        "sbin/ethtool",
        "#!/bin/sh\ncd \"$(dirname \"$0\")\"\ncase $1 in\n\
         -l) printf 'Pre-set maximums:\\nCombined:\\t16\\nCurrent:\\nCombined:\\t%s\\n' \"$(cat channels)\" ;;\n\
         -L) echo \"$4\" >channels ;;\n*) exit 1 ;;\nesac\n",
    ),
];
const HARDWARE: [&str; 8] = ["--nic", "eth0", "--disk", "sda", "--disk", "/dev/nvme0n1", "--cpus", "0,4-5"];

struct FakeMachine(tempfile::TempDir);

impl FakeMachine {
    fn new() -> Self {
        let machine = Self(tempfile::tempdir().unwrap());
        FILES.iter().for_each(|(path, text)| machine.write(path, text));
        fs::set_permissions(machine.0.path().join("sbin/ethtool"), fs::Permissions::from_mode(0o755))
            .unwrap();
        machine
    }

    fn write(&self, path: &str, text: &str) {
        let path = self.0.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, text)).unwrap();
    }

    fn read(&self, path: &str) -> String {
        fs::read_to_string(self.0.path().join(path)).unwrap().trim().to_owned()
    }

    fn tune(&self, action: &str, options: &[&str]) -> Ran {
        run(Command::new(project("tuning/tune.py"))
            .arg(action)
            .args(options)
            .arg("--root")
            .arg(self.0.path()))
    }

    fn files(&self) -> BTreeMap<PathBuf, String> {
        fn under(path: &Path) -> Vec<(PathBuf, String)> {
            match fs::read_dir(path) {
                Ok(entries) => entries.flat_map(|entry| under(&entry.unwrap().path())).collect(),
                Err(_) => vec![(path.into(), fs::read_to_string(path).unwrap())],
            }
        }
        under(self.0.path()).into_iter().collect()
    }
}

#[test]
#[ignore = "needs python3"]
fn show_gives_each_change_with_its_reason_and_makes_none() {
    let machine = FakeMachine::new();
    let before = machine.files();
    let shown = machine.tune("show", &HARDWARE).succeeded();
    assert!(shown.contains("the store over.\nnet.core.somaxconn: 4096 -> 65535\n"), "{shown}");
    assert!(!shown.contains("tcp_wmem") && !shown.contains("nvme0n1"), "{shown}");
    assert_eq!(machine.files(), before);
}

#[test]
#[ignore = "needs python3"]
fn apply_keeps_the_nic_on_its_own_node_and_revert_restores_everything() {
    let machine = FakeMachine::new();
    let before = machine.files();
    machine.tune("apply", &HARDWARE).succeeded();
    for (path, value) in [
        ("proc/sys/net/ipv4/tcp_slow_start_after_idle", "0"),
        ("sbin/channels", "2"),
        ("proc/irq/98/smp_affinity_list", "4"),
        ("proc/irq/100/smp_affinity_list", "5"),
        ("sys/class/net/eth0/queues/tx-0/xps_cpus", "00000021"),
        ("sys/block/sda/queue/scheduler", "mq-deadline"),
    ] {
        assert_eq!(machine.read(path), value, "{path}");
    }
    assert!(machine.read("etc/security/limits.d/millpond.conf").contains("nofile"));
    assert!(machine.tune("apply", &HARDWARE).succeeded().contains("nothing to change"));

    machine.tune("apply", &["--nic", "eth0"]).succeeded();
    machine.tune("revert", &[]).succeeded();
    assert_eq!(machine.files(), before);
}

#[test]
#[ignore = "needs python3"]
fn revert_after_a_reboot_leaves_the_kernel_alone() {
    let machine = FakeMachine::new();
    machine.tune("apply", &HARDWARE).succeeded();
    machine.write("proc/sys/kernel/random/boot_id", "second\n");
    machine.write("proc/irq/98/smp_affinity_list", "2\n");
    assert_eq!(
        machine.tune("revert", &[]).succeeded(),
        "/etc/security/limits.d/millpond.conf: present -> absent\n"
    );
}

#[test]
#[ignore = "needs python3"]
fn a_wrong_option_is_refused_before_anything_changes() {
    let machine = FakeMachine::new();
    let before = machine.files();
    for (options, message) in [
        (["--nic", "eth9"], "there is no NIC eth9; this machine has eth0"),
        (["--disk", "sda1"], "there is no disk sda1; this machine has nvme0n1, sda"),
        (["--cpus", "0-99"], "the CPUs of this machine are 0-7"),
        (["--cpus", "all"], "write one such as 0-7,16"),
    ] {
        machine.tune("apply", &options).failed_saying(message);
    }
    assert_eq!(machine.files(), before);
}
