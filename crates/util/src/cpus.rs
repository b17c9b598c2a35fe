//! Sets of CPUs, in the kernel's list format: `0-3,8`.

use std::collections::BTreeSet;

/// More than any kernel has.
const MOST: usize = 1 << 14;

/// Returns `None` if it is no such list.
pub fn parse(list: &str) -> Option<BTreeSet<usize>> {
    let mut cpus = BTreeSet::new();
    for range in list.split(',').map(str::trim).filter(|r| !r.is_empty()) {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (first, last): (usize, usize) = (first.parse().ok()?, last.parse().ok()?);
        (first <= last && last < MOST).then(|| cpus.extend(first..=last))?;
    }
    Some(cpus)
}

/// The list of vCPUs that stand for a set of the host's CPUs, in a VM with `count` of them. They
/// have the same numbers if those exist, and are otherwise as many as can be.
pub fn in_guest(host: &BTreeSet<usize>, count: usize) -> String {
    let first = host.first().copied().unwrap_or(0);
    let cpus = match host.last() {
        Some(last) if *last >= count => (first..).take(host.len()).map(|n| n % count).collect(),
        _ => host.clone(),
    };
    Vec::from_iter(cpus.iter().map(usize::to_string)).join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_has_numbers_and_ranges() {
        assert_eq!(parse("0-2, 8,1\n"), Some([0, 1, 2, 8].into()));
        assert_eq!(parse(""), Some([].into()));
        for bad in ["a", "-1", "3-1", "1-", "0-99999999999"] {
            assert_eq!(parse(bad), None, "{bad}");
        }
    }

    #[test]
    fn a_container_keeps_as_many_cpus_as_the_vm_can_give() {
        let map = |list, count| in_guest(&parse(list).unwrap(), count);
        assert_eq!(map("1,3", 4), "1,3");
        assert_eq!(map("0-3", 1), "0");
        assert_eq!(map("7,39", 4), "0,3");
        assert_eq!(map("4-63", 2), "0,1");
    }
}
