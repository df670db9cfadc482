//! Where the shards will run, and where the NICs interrupt.

use std::collections::BTreeSet;

use super::TUNE;
use super::finding::{Finding, advice, cpu_list, fine};
use super::machine::Machine;

/// `shards` has the CPU of each shard.
pub(super) fn placement(machine: &Machine, shards: &[usize]) -> Vec<Finding> {
    let used = cpu_list(shards.iter().copied());
    let mut findings = vec![fine(format!("shards: {}, on CPUs {used}", shards.len()))];
    if BTreeSet::from_iter(shards).len() < shards.len() {
        findings.push(advice(
            "some shards share a CPU, and will wait for each other",
            "name each CPU once in cpus",
        ));
    }
    let nodes = machine.names_in("sys/devices/system/node").into_iter().filter_map(|node| {
        let cpus = machine.cpus(format!("sys/devices/system/node/{node}/cpulist"))?;
        Some(format!("{} on {node}", shards.iter().filter(|cpu| cpus.contains(cpu)).count()))
    });
    if let nodes @ [_, _, ..] = &nodes.collect::<Vec<_>>()[..] {
        findings.push(fine(format!("shards by NUMA node: {}", nodes.join(", "))));
    }
    let governor =
        |cpu: &usize| machine.read(format!("sys/devices/system/cpu/cpu{cpu}/cpufreq/scaling_governor"));
    if let Some(governor) = shards.iter().filter_map(governor).find(|governor| governor != "performance") {
        findings
            .push(advice(format!("the CPU governor is {governor}, so a burst waits for the clock"), TUNE));
    }
    findings
}

pub(super) fn interrupts(machine: &Machine, shards: &[usize]) -> Vec<Finding> {
    let is_in_use = |nic: &String| {
        let folder = format!("sys/class/net/{nic}");
        machine.resolve(format!("{folder}/device")).is_some()
            && machine.read(format!("{folder}/operstate")).is_some_and(|state| state != "down")
    };
    let nics = machine.names_in("sys/class/net").into_iter().filter(is_in_use);
    let mut findings: Vec<Finding> = nics.flat_map(|nic| of_nic(machine, &nic, shards)).collect();
    if findings.is_empty() {
        findings.push(fine("no NIC with interrupts of its own is visible from here"));
    } else if !machine.names_in("run/irqbalance").is_empty() {
        let what = "irqbalance is running, and moves interrupts away from their shards";
        findings.push(advice(what, "run `systemctl disable --now irqbalance`"));
    }
    findings
}

fn of_nic(machine: &Machine, nic: &str, shards: &[usize]) -> Vec<Finding> {
    let folder = format!("sys/class/net/{nic}");
    let remedy = format!("run `millpond-tune apply --nic {nic} --cpus {}`", cpu_list(shards.iter().copied()));
    let mut findings = Vec::new();
    let mut near = BTreeSet::from_iter(shards.iter().copied());
    if let Some(local) = machine.cpus(format!("{folder}/device/local_cpulist")) {
        if near.iter().any(|cpu| local.contains(cpu)) {
            near.retain(|cpu| local.contains(cpu));
        } else {
            let what = format!("{nic} is on a NUMA node that has no shard");
            findings.push(advice(what, format!("put CPUs from {} into cpus", cpu_list(local))));
        }
    }

    let queues =
        machine.names_in(format!("{folder}/queues")).iter().filter(|name| name.starts_with("rx-")).count();
    if queues < near.len() {
        let what = format!("{nic} has receive queues for only {queues} of {} shards", near.len());
        findings.push(advice(what, format!("{remedy}; in a virtual machine, give the NIC more queues")));
    }

    // A virtio NIC's interrupts belong to the PCI device above it.
    let numbers =
        ["device", "device/.."].map(|device| machine.names_in(format!("{folder}/{device}/msi_irqs")));
    let targets: BTreeSet<usize> = (numbers.iter().flatten())
        .filter_map(|number| {
            let list = |name| machine.cpus(format!("proc/irq/{number}/{name}"));
            list("effective_affinity_list").or_else(|| list("smp_affinity_list"))
        })
        .flatten()
        .collect();
    let what = format!("{nic} interrupts CPUs {}", cpu_list(targets.iter().copied()));
    if !targets.is_subset(&near) {
        findings.push(advice(format!("{what}, but its nearest shards are on {}", cpu_list(near)), remedy));
    } else if targets.len() >= queues.min(near.len()) {
        findings.push(fine(what));
    } else if !targets.is_empty() {
        findings.push(advice(format!("{what} only, which leaves the other shards' share to them"), remedy));
    }
    findings
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A NIC with two queues on the node of CPUs 0 to 3, whose interrupts go to these CPUs.
    fn inspect(targets: [&str; 2], shards: &[usize]) -> Vec<Finding> {
        let files = [
            ("sys/class/net/eth0/operstate", "up"),
            ("sys/class/net/eth0/queues/rx-0/rps_cpus", "0"),
            ("sys/class/net/eth0/queues/rx-1/rps_cpus", "0"),
            ("sys/class/net/eth0/device/local_cpulist", "0-3"),
            ("sys/class/net/eth0/device/msi_irqs/40", "msix"),
            ("sys/class/net/eth0/device/msi_irqs/41", "msix"),
            ("proc/irq/40/smp_affinity_list", targets[0]),
            ("proc/irq/41/smp_affinity_list", targets[1]),
        ];
        Machine::with(&files, |machine| interrupts(machine, shards))
    }

    #[track_caller]
    fn assert_advises(findings: &[Finding], words: &str) {
        let says =
            |finding: &Finding| matches!(finding, Finding::Advice { what, .. } if what.contains(words));
        assert!(findings.iter().any(says), "{findings:?}");
    }

    #[test]
    fn interrupts_spread_over_the_shards_on_the_nics_node_are_fine() {
        assert_eq!(inspect(["0", "1"], &[0, 1, 4, 5]), [fine("eth0 interrupts CPUs 0-1")]);
    }

    #[test]
    fn interrupts_that_are_bunched_or_astray_get_advice() {
        assert_advises(&inspect(["0", "0"], &[0, 1]), "CPUs 0 only");
        assert_advises(&inspect(["0", "5"], &[0, 1, 5]), "nearest shards are on 0-1");
        assert_advises(&inspect(["0", "1"], &[0, 1, 2]), "only 2 of 3 shards");
        assert_advises(&inspect(["4", "5"], &[4, 5]), "NUMA node that has no shard");
    }
}
