//! Where a client wants a container in the host's cgroups.

use std::path::{Component, Path, PathBuf};

/// Expands a systemd slice to its path: `a-b.slice` is `a.slice/a-b.slice`.
fn expand(slice: &str) -> Option<PathBuf> {
    let name = slice.strip_suffix(".slice")?;
    let dashes = name.match_indices('-').map(|(at, _)| at);
    let ends = dashes.chain([name.len()]);
    Some(ends.map(|end| format!("{}.slice", &name[..end])).collect())
}

/// The cgroup's path below a hierarchy's root, from either form of `linux.cgroupsPath`: an absolute
/// path, or systemd's `SLICE:PREFIX:NAME`.
pub fn path(given: &Path) -> Option<PathBuf> {
    let path = match Vec::from_iter(given.to_str()?.split(':'))[..] {
        [slice, prefix, name] => expand(slice)?.join(format!("{prefix}-{name}.scope")),
        _ => given.strip_prefix("/").ok()?.into(),
    };
    let is_plain = |part| matches!(part, Component::Normal(_));
    path.components().all(is_plain).then_some(path)
}

/// The kubelet's parent cgroup for all pods (`kubepods`), at or above `path`.
pub fn of_all_pods(path: &Path) -> Option<PathBuf> {
    let is_kubepods = |dir: &&Path| {
        let name = dir.file_name().unwrap_or_default().to_string_lossy();
        name == "kubepods" || name == "kubepods.slice" || name.ends_with("-kubepods.slice")
    };
    path.ancestors().find(is_kubepods).map(Into::into)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_drivers_paths_lead_to_the_kubelets_root() {
        let root = |given: &str| of_all_pods(&path(Path::new(given))?);
        assert_eq!(
            path(Path::new("a-b.slice:cri:id")),
            Some("a.slice/a-b.slice/cri-id.scope".into())
        );
        assert_eq!(root("/kubepods/burstable/pod1/id"), Some("kubepods".into()));
        assert_eq!(
            root("kubelet-kubepods-pod1.slice:cri:id"),
            Some("kubelet.slice/kubelet-kubepods.slice".into())
        );
        for other in ["/k8s.io/id", "/kubepods/../../id", "kubepods/id", ":a:b"] {
            assert_eq!(root(other), None, "{other}");
        }
    }
}
