//! Plain directories stand for the exports here. Read-only mounts need the suites with a VM.

use std::ffi::CString;
use std::fs;

use tempfile::TempDir;

use super::*;

/// A share with two exports, and room for the descriptors of two nodes.
fn share() -> (TempDir, Tree) {
    let dir = tempfile::tempdir().unwrap();
    for path in ["1/a/b", "2"] {
        fs::create_dir_all(dir.path().join(path)).unwrap();
    }
    fs::write(dir.path().join("1/a/b/file"), "").unwrap();
    let tree = Tree::new(dir.path(), Share::Volumes, Budget::new(16)).unwrap();
    (dir, tree)
}

fn walk(tree: &Tree, path: &str) -> u64 {
    let step = |dir, name| {
        tree.lookup(dir, &CString::new(name).unwrap())
            .unwrap()
            .inode
    };
    path.split('/').fold(ROOT_ID, step)
}

/// Looks up enough in the first export that it loses its other descriptors.
fn crowd_out(dir: &TempDir, tree: &Tree) {
    for number in 0..4 {
        let path = format!("1/crowd-{number}");
        fs::create_dir_all(dir.path().join(&path)).unwrap();
        walk(tree, &path);
    }
}

fn error_of(opath: io::Result<Arc<OPath>>) -> Option<Errno> {
    Errno::from_io_error(&opath.err()?)
}

#[test]
fn a_node_that_has_lost_its_descriptor_is_found_by_its_names() {
    let (dir, tree) = share();
    let file = walk(&tree, "1/a/b/file");
    crowd_out(&dir, &tree);
    assert!(tree.nodes().held(file).is_none());
    assert_eq!(error_of(tree.readable(file)), None);
}

#[test]
fn a_name_that_now_has_another_file_does_not_lead_to_the_node() {
    let (dir, tree) = share();
    let file = walk(&tree, "1/a/b/file");
    crowd_out(&dir, &tree);
    fs::rename(dir.path().join("1/a/b/file"), dir.path().join("1/moved")).unwrap();
    fs::write(dir.path().join("1/a/b/file"), "").unwrap();
    assert_eq!(error_of(tree.readable(file)), Some(Errno::STALE));
    assert_eq!(walk(&tree, "1/moved"), file);
    assert_eq!(error_of(tree.readable(file)), None);
}

#[test]
fn a_withdrawn_export_leaves_only_what_another_leads_to() {
    let (dir, tree) = share();
    fs::hard_link(dir.path().join("1/a/b/file"), dir.path().join("2/link")).unwrap();
    let (inner, file) = (walk(&tree, "1/a"), walk(&tree, "1/a/b/file"));
    assert_eq!(walk(&tree, "2/link"), file);
    fs::rename(dir.path().join("1"), dir.path().join("gone")).unwrap();
    tree.drop_withdrawn();
    assert_eq!(error_of(tree.readable(inner)), Some(Errno::STALE));
    assert_eq!(tree.writable(file).unwrap().export.number, 2);
}

#[test]
fn no_name_leads_out_of_its_directory() {
    let (_dir, tree) = share();
    let export = walk(&tree, "1");
    for name in [c"..", c".", c"", c"a/b", c"/etc", c"../2"] {
        assert!(tree.lookup(export, name).is_err() && tree.lookup(ROOT_ID, name).is_err());
    }
}

#[test]
fn a_node_goes_when_each_lookup_has_been_forgotten() {
    let (_dir, tree) = share();
    let node = walk(&tree, "1/a");
    walk(&tree, "1/a");
    tree.nodes().forget(node, 1);
    assert_eq!(error_of(tree.readable(node)), None);
    tree.nodes().forget(node, 1);
    assert_eq!(error_of(tree.readable(node)), Some(Errno::STALE));
}

#[test]
fn a_file_that_is_not_in_use_loses_its_descriptor_at_the_second_aging() {
    let (_dir, tree) = share();
    let file = walk(&tree, "1/a/b/file");
    let is_held_after_aging = || {
        tree.nodes().age();
        tree.nodes().held(file).is_some()
    };
    assert!(is_held_after_aging() && !is_held_after_aging());
    let opath = tree.readable(file).unwrap();
    tree.nodes().opened(file, &opath);
    assert!(is_held_after_aging() && is_held_after_aging());
}

#[test]
fn a_directory_has_moved_until_it_is_found_at_its_new_place() {
    let (dir, tree) = share();
    let inner = walk(&tree, "1/a/b");
    assert!(!tree.has_moved(inner));
    fs::rename(dir.path().join("1/a"), dir.path().join("1/old")).unwrap();
    assert!(tree.has_moved(inner));
    fs::create_dir_all(dir.path().join("1/a/b")).unwrap();
    assert!(tree.has_moved(inner) && !tree.has_moved(walk(&tree, "1/a/b")));
    assert_eq!(walk(&tree, "1/old/b"), inner);
    assert!(!tree.has_moved(inner));
}
