//! The table of the files that the guest knows. Plain data, with no I/O.
//!
//! A node keeps a descriptor only while the budget has room. It also records the names by which it
//! was looked up, so that it can be reopened, or opened through another export.

use std::collections::{BTreeSet, HashMap};
use std::ffi::{CStr, CString};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use parking_lot::Condvar;
use rustix::fs::FileType;
use virtiofsd::fuse::ROOT_ID;

use crate::attributes::{Identity, Status, Version};
use crate::export::{Export, OPath};

/// How many names of one file are kept. After `ESTALE`, the guest looks a dropped name up again.
const MAX_NAMES: usize = 16;

/// A file that the guest has looked up, and knows by a node id.
pub struct Node {
    pub identity: Identity,
    /// The file's birth time, which tells it from a later file with the same inode number.
    birth_time: Option<(i64, u32)>,
    pub kind: FileType,
    lookups: u64,
    /// The file's names, each as a directory's node id and an entry in it. The latest is last.
    names: Vec<(u64, CString)>,
    /// The root descriptors of the exports whose root is this node.
    roots: Vec<Arc<OPath>>,
    cached: Option<Arc<OPath>>,
    /// The number of handles. An open node keeps its descriptor, since the file may be unlinked.
    opens: usize,
    /// Whether the node has been looked up, opened or closed since the last [`Nodes::age`].
    is_fresh: bool,
    /// The file's version at the last open.
    pub version: Option<Version>,
}

impl Node {
    /// Whether this status is of the node's own file.
    pub fn is(&self, status: &Status) -> bool {
        // An inode that is held open is not reused, though a copy-up changes its birth time.
        let is_held = self.cached.is_some() || !self.roots.is_empty();
        (self.identity, self.kind) == (status.identity(), status.kind())
            && (is_held || self.birth_time == status.birth_time())
    }

    fn eviction_key(&self, id: u64) -> (bool, u64) {
        (self.kind == FileType::Directory, id)
    }
}

/// A way to open a node: a descriptor, and the nodes and names to follow from it.
pub struct Plan {
    pub start: Arc<OPath>,
    pub steps: Vec<(u64, CString)>,
}

/// The table's record of one export.
struct Exported {
    root: u64,
    /// The nodes whose descriptors may be closed, in eviction order. Directories are last, since
    /// a process's working directory could not be reopened after a rename on the host.
    closable: BTreeSet<(bool, u64)>,
}

pub struct Nodes {
    nodes: HashMap<u64, Node>,
    ids: HashMap<Identity, u64>,
    exports: HashMap<u64, Exported>,
    last_id: u64,
    closable: usize,
    max_closable: usize,
    /// Notified when [`Self::age`] has a new file to look at.
    pub file_cached: Arc<Condvar>,
}

impl Nodes {
    /// `root` is the share's root, which counts as an export.
    pub fn new(root: Arc<OPath>, status: &Status, max_closable: usize) -> Self {
        let mut nodes = Self {
            nodes: HashMap::new(),
            ids: HashMap::new(),
            exports: HashMap::new(),
            last_id: ROOT_ID - 1,
            closable: 0,
            max_closable,
            file_cached: Arc::default(),
        };
        nodes.found_export(root, status);
        // An overlay stores node ids in its upper directory, so no later server may reuse them. Ids
        // below 2^32 are reserved: the guest sends a device number as the node id in SYNCFS.
        nodes.last_id = RandomState::new().hash_one(()) >> 2 | 1 << 32;
        nodes
    }

    pub fn get(&self, id: u64) -> Option<&Node> {
        self.nodes.get(&id)
    }

    pub fn get_mut(&mut self, id: u64) -> Option<&mut Node> {
        self.nodes.get_mut(&id)
    }

    pub fn id_of(&self, status: &Status) -> Option<u64> {
        let id = self.ids.get(&status.identity());
        id.copied().filter(|id| self.nodes[id].is(status))
    }

    /// Counts a lookup of a file, whose node is added if it is new.
    fn count(&mut self, status: &Status) -> (u64, &mut Node) {
        let id = self.id_of(status).unwrap_or_else(|| {
            self.last_id += 1;
            self.ids.insert(status.identity(), self.last_id);
            self.last_id
        });
        let node = self.nodes.entry(id).or_insert_with(|| Node {
            identity: status.identity(),
            birth_time: None,
            kind: status.kind(),
            lookups: 0,
            names: Vec::new(),
            roots: Vec::new(),
            cached: None,
            opens: 0,
            is_fresh: true,
            version: None,
        });
        node.birth_time = status.birth_time();
        node.lookups += 1;
        node.is_fresh = true;
        (id, node)
    }

    /// Records a node's current birth time, which changes when overlayfs copies the file up.
    pub fn seen(&mut self, id: u64, status: &Status) {
        if let Some(node) = self.nodes.get_mut(&id) {
            node.birth_time = status.birth_time();
        }
    }

    pub fn is_export(&self, id: u64) -> bool {
        self.get(id).is_some_and(|node| !node.roots.is_empty())
    }

    /// The directory in which a node was last found, and its name there.
    pub fn last_name(&self, id: u64) -> Option<(u64, CString)> {
        self.get(id)?.names.last().cloned()
    }

    /// Every directory in which a node was found, with its name there.
    pub fn names(&self, id: u64) -> Vec<(u64, CString)> {
        self.get(id)
            .map_or_else(Vec::new, |node| node.names.clone())
    }

    /// Counts a lookup of an export's root. Returns its node.
    pub fn found_export(&mut self, root: Arc<OPath>, status: &Status) -> u64 {
        let number = root.export.number;
        let is_new = !self.exports.contains_key(&number);
        let (id, node) = self.count(status);
        if is_new {
            node.roots.push(root);
            let closable = BTreeSet::new();
            self.exports.insert(number, Exported { root: id, closable });
        }
        id
    }

    /// Counts a lookup of a file, under `name` unless the file is unnamed. Returns its node id.
    pub fn found(&mut self, opath: Arc<OPath>, status: &Status, name: Option<(u64, &CStr)>) -> u64 {
        let (id, node) = self.count(status);
        if node.cached.is_none() {
            self.cache(id, opath);
        }
        if let Some((dir, name)) = name {
            self.name(status, dir, name);
        }
        id
    }

    /// Notes that a file has this name, if the guest knows the file.
    pub fn name(&mut self, status: &Status, dir: u64, name: &CStr) {
        let Some(node) = self.id_of(status).and_then(|id| self.nodes.get_mut(&id)) else {
            return;
        };
        let others = match node.kind {
            FileType::Directory => 0,
            _ => MAX_NAMES - 1,
        };
        (node.names).retain(|known| (known.0, known.1.as_c_str()) != (dir, name));
        node.names.drain(..node.names.len().saturating_sub(others));
        node.names.push((dir, name.into()));
    }

    /// Changes a node, and keeps the queues of closable descriptors in step.
    fn change(&mut self, id: u64, change: impl FnOnce(&mut Node)) {
        let Some(node) = self.nodes.get_mut(&id) else {
            return;
        };
        let key = node.eviction_key(id);
        let queue = |node: &Node| Some(node.cached.as_ref()?.export.number);
        if let Some(exported) = queue(node).and_then(|number| self.exports.get_mut(&number)) {
            self.closable -= usize::from(exported.closable.remove(&key));
        }
        change(node);
        node.is_fresh = true;
        match queue(node).and_then(|number| self.exports.get_mut(&number)) {
            Some(exported) if node.opens == 0 => {
                self.closable += usize::from(exported.closable.insert(key));
                if node.kind == FileType::RegularFile {
                    self.file_cached.notify_one();
                }
            }
            // An open file outlives its export. A directory may not, as it leads to other files.
            None if node.opens == 0 || node.kind == FileType::Directory => node.cached = None,
            _ => {}
        }
    }

    /// Caches a node's descriptor. If the cache is full, evicts from the export with the most.
    pub fn cache(&mut self, id: u64, opath: Arc<OPath>) {
        if self.closable >= self.max_closable {
            let queues = self.exports.values().map(|exported| &exported.closable);
            let longest = queues.max_by_key(|queue| queue.len());
            if let Some(&(_, oldest)) = longest.and_then(BTreeSet::first) {
                self.change(oldest, |node| node.cached = None);
            }
        }
        self.change(id, |node| node.cached = Some(opath));
    }

    /// Drops the descriptors of the regular files that have not been used since the last call. A
    /// descriptor would keep a file's space allocated after the host had unlinked the file.
    /// Returns whether any such descriptors are left.
    pub fn age(&mut self) -> bool {
        let mut are_left = false;
        let queues = self.exports.values().map(|exported| &exported.closable);
        let files = queues.flat_map(|queue| queue.range(..(true, 0)));
        for id in Vec::from_iter(files.map(|(_, id)| *id)) {
            let node = self.nodes.get_mut(&id);
            let file = node.filter(|node| node.kind == FileType::RegularFile);
            match file.map(|file| std::mem::take(&mut file.is_fresh)) {
                Some(true) => are_left = true,
                Some(false) => self.change(id, |node| node.cached = None),
                None => {}
            }
        }
        are_left
    }

    /// Drops a file's descriptor, unless the guest has the file open. Returns its export.
    pub fn uncache(&mut self, status: &Status) -> Option<Arc<Export>> {
        let id = self.id_of(status).filter(|id| self.nodes[id].opens == 0)?;
        let export = self.nodes[&id].cached.as_ref()?.export.clone();
        self.change(id, |node| node.cached = None);
        Some(export)
    }

    /// Notes that the guest has opened a node through `opath`.
    pub fn opened(&mut self, id: u64, opath: &Arc<OPath>) {
        self.change(id, |node| {
            node.opens += 1;
            node.cached.get_or_insert_with(|| opath.clone());
        });
    }

    pub fn closed(&mut self, id: u64) {
        self.change(id, |node| node.opens = node.opens.saturating_sub(1));
    }

    pub fn forget(&mut self, id: u64, count: u64) {
        let Some(node) = self.nodes.get_mut(&id) else {
            return;
        };
        node.lookups = node.lookups.saturating_sub(count);
        if node.lookups == 0 && node.roots.is_empty() {
            let identity = node.identity;
            self.change(id, |node| node.cached = None);
            self.nodes.remove(&id);
            if self.ids.get(&identity) == Some(&id) {
                self.ids.remove(&identity);
            }
        }
    }

    /// The exports' numbers.
    pub fn exports(&self) -> Vec<u64> {
        self.exports.keys().copied().collect()
    }

    /// The root node of an export that the guest has looked up, and the root's descriptor.
    pub fn root_of(&self, number: u64) -> Option<(u64, Arc<OPath>)> {
        let id = self.exports.get(&number)?.root;
        let mut roots = self.nodes[&id].roots.iter();
        Some((id, roots.find(|root| root.export.number == number)?.clone()))
    }

    /// Closes an export's descriptors. A file stays reachable only if open, or in another export.
    pub fn withdraw(&mut self, number: u64) {
        let Some(Exported { root, closable }) = self.exports.remove(&number) else {
            return;
        };
        self.closable -= closable.len();
        let is_through = |opath: &Arc<OPath>| opath.export.number == number;
        let nodes = self.nodes.iter();
        let cached = nodes.filter(|(_, node)| node.cached.as_ref().is_some_and(is_through));
        for id in Vec::from_iter(cached.map(|(id, _)| *id)) {
            self.change(id, |_| {});
        }
        self.change(root, |node| node.roots.retain(|root| !is_through(root)));
        self.forget(root, 0);
    }

    /// A node on this device that can be opened.
    pub fn on_device(&self, device: u32) -> Option<u64> {
        let roots = self.exports.values().map(|exported| &exported.root);
        let mut ids = roots.chain(self.nodes.keys()).copied();
        ids.find(|id| {
            let node = &self.nodes[id];
            node.identity.device == device
                && (node.kind == FileType::Directory || !node.roots.is_empty())
        })
    }

    /// One of the node's descriptors that `wanted` accepts and whose export is live.
    fn opath(&self, node: &Node, wanted: &impl Fn(&OPath) -> bool) -> Option<Arc<OPath>> {
        let mut opaths = node.roots.iter().rev().chain(&node.cached);
        let is_live = |export: &Export| self.exports.contains_key(&export.number);
        (opaths.find(|opath| is_live(&opath.export) && wanted(opath))).cloned()
    }

    /// The descriptor of an open file, even if its export has gone.
    pub fn held(&self, id: u64) -> Option<Arc<OPath>> {
        self.nodes.get(&id)?.cached.clone()
    }

    /// The ways to open a node, best first. Each starts at a descriptor that `wanted` accepts.
    pub fn plans(&self, id: u64, wanted: impl Fn(&OPath) -> bool) -> Vec<Plan> {
        let Some(node) = self.nodes.get(&id) else {
            return Vec::new();
        };
        if let Some(start) = self.opath(node, &wanted) {
            let steps = Vec::new();
            return vec![Plan { start, steps }];
        }
        let plan = |(dir, name): &(u64, CString)| {
            let (mut dir, mut steps) = (*dir, vec![(id, name.clone())]);
            // Renames on the host can leave a cycle in the recorded names.
            let mut seen = BTreeSet::new();
            while seen.insert(dir) {
                let node = self.nodes.get(&dir)?;
                if let Some(start) = self.opath(node, &wanted) {
                    steps.reverse();
                    return Some(Plan { start, steps });
                }
                let (parent, name) = node.names.last()?;
                steps.push((std::mem::replace(&mut dir, *parent), name.clone()));
            }
            None
        };
        node.names.iter().rev().filter_map(plan).collect()
    }
}
