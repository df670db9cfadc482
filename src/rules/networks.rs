//! A set of address ranges, searched by bisection.

use std::net::IpAddr;

use ipnet::IpNet;

/// Sorted, and none inside another.
#[derive(Default)]
pub(super) struct Networks(Vec<(Number, Number)>);

/// Whether it is IPv6, and its bits. The families stay apart, so `::/0` holds no IPv4 address.
type Number = (bool, u128);

fn number(address: IpAddr) -> Number {
    match address {
        IpAddr::V4(address) => (false, address.to_bits().into()),
        IpAddr::V6(address) => (true, address.to_bits()),
    }
}

impl Networks {
    pub(super) fn of(networks: &[IpNet]) -> Self {
        let bounds = |network: &IpNet| (number(network.network()), number(network.broadcast()));
        let mut ranges: Vec<_> = networks.iter().map(bounds).collect();
        ranges.sort_unstable_by_key(|(first, last)| (*first, std::cmp::Reverse(*last)));
        ranges.dedup_by(|inner, outer| inner.1 <= outer.1);
        Self(ranges)
    }

    pub(super) fn contains(&self, address: IpAddr) -> bool {
        let address = number(address.to_canonical());
        self.0
            .get(self.0.partition_point(|(_, last)| *last < address))
            .is_some_and(|(first, _)| *first <= address)
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn bisection_agrees_with_a_scan_of_overlapping_ranges() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let mut address = || IpAddr::from(Ipv4Addr::from_bits(random.u32(..256)));
            let ranges: Vec<_> = (26..=32).map(|length| IpNet::new(address(), length).unwrap()).collect();
            let set = Networks::of(&ranges);
            for probe in (0..260).map(|bits| IpAddr::from(Ipv4Addr::from_bits(bits))) {
                assert_eq!(set.contains(probe), ranges.iter().any(|range| range.contains(&probe)));
            }
        }
    }
}
