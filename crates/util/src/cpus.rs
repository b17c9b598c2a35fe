//! Sets of CPUs, in the kernel's list format: `0-3,8`.

use std::collections::BTreeSet;

/// More CPUs than any kernel supports.
const MAX_CPUS: usize = 1 << 14;

/// Returns `None` if the list is malformed.
pub fn parse(list: &str) -> Option<BTreeSet<usize>> {
    let mut cpus = BTreeSet::new();
    for range in list.split(',').map(str::trim).filter(|r| !r.is_empty()) {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (first, last): (usize, usize) = (first.parse().ok()?, last.parse().ok()?);
        (first <= last && last < MAX_CPUS).then(|| cpus.extend(first..=last))?;
    }
    Some(cpus)
}

/// Maps a set of host CPUs to a list of vCPUs, in a VM with `count` vCPUs. The numbers stay the
/// same if they all exist. Otherwise the list has as many vCPUs as the set has CPUs, up to `count`.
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
