//! The table of the files that the guest knows. Plain data, with no I/O.
//!
//! A node keeps a descriptor only while there is room. It also knows the names by which it was
//! found, so that it can be opened again, or through another export.

use std::collections::{BTreeSet, HashMap};
use std::ffi::{CStr, CString};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use rustix::fs::FileType;
use virtiofsd::fuse::ROOT_ID;

use crate::attributes::{Identity, Status, Version};
use crate::export::{Export, OPath};

/// How many names of one file are kept. The guest looks another up again when it is told `ESTALE`.
const MOST_NAMES: usize = 16;

pub struct Node {
    pub identity: Identity,
    /// When it was made, which tells it from a later file with its inode number.
    born: Option<(i64, u32)>,
    pub kind: FileType,
    lookups: u64,
    /// Each directory that it is in, with its name there. The latest is last.
    names: Vec<(u64, CString)>,
    /// The roots of the exports that start at it.
    roots: Vec<Arc<OPath>>,
    cached: Option<Arc<OPath>>,
    /// How many handles it has. While it has any, it keeps its descriptor, as it may have no name.
    opens: usize,
    /// Whether it has been looked up, opened or closed since the last [`Nodes::age`].
    is_fresh: bool,
    /// What it was at the last open.
    pub version: Option<Version>,
}

impl Node {
    /// Whether this status is of the node's own file.
    pub fn is(&self, status: &Status) -> bool {
        // An inode that is held open is not reused, though an overlay's may be born again.
        let is_held = self.cached.is_some() || !self.roots.is_empty();
        (self.identity, self.kind) == (status.identity(), status.kind())
            && (is_held || self.born == status.born())
    }

    fn place_in_queue(&self, id: u64) -> (bool, u64) {
        (self.kind == FileType::Directory, id)
    }
}

/// A way to open a node: a descriptor, and the nodes and names to follow from it.
pub struct Plan {
    pub start: Arc<OPath>,
    pub steps: Vec<(u64, CString)>,
}

/// What the table has of one export.
struct Exported {
    root: u64,
    /// The nodes whose descriptors may be closed, in that order. Directories are last, since one may
    /// be a process's working directory, which the host could rename.
    closable: BTreeSet<(bool, u64)>,
}

pub struct Nodes {
    nodes: HashMap<u64, Node>,
    ids: HashMap<Identity, u64>,
    exports: HashMap<u64, Exported>,
    last_id: u64,
    closable: usize,
    most_closable: usize,
}

impl Nodes {
    /// `root` is the share's, which counts as an export.
    pub fn new(root: Arc<OPath>, status: &Status, most_closable: usize) -> Self {
        let mut nodes = Self {
            nodes: HashMap::new(),
            ids: HashMap::new(),
            exports: HashMap::new(),
            last_id: ROOT_ID - 1,
            closable: 0,
            most_closable,
        };
        nodes.found_export(root, status);
        // An overlay stores ids in its upper directory, so no later server may use the same ones.
        // Those of 32 bits stand for file systems.
        nodes.last_id = RandomState::new().hash_one(()) >> 2 | 1 << 32;
        nodes
    }

    pub fn get(&self, id: u64) -> Option<&Node> {
        self.nodes.get(&id)
    }

    pub fn get_mut(&mut self, id: u64) -> Option<&mut Node> {
        self.nodes.get_mut(&id)
    }

    fn id_of(&self, status: &Status) -> Option<u64> {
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
            born: None,
            kind: status.kind(),
            lookups: 0,
            names: Vec::new(),
            roots: Vec::new(),
            cached: None,
            opens: 0,
            is_fresh: true,
            version: None,
        });
        node.born = status.born();
        node.lookups += 1;
        node.is_fresh = true;
        (id, node)
    }

    /// Notes a node's present status. On an overlay, a file is born again when it is copied up.
    pub fn seen(&mut self, id: u64, status: &Status) {
        if let Some(node) = self.nodes.get_mut(&id) {
            node.born = status.born();
        }
    }

    pub fn is_export(&self, id: u64) -> bool {
        self.get(id).is_some_and(|node| !node.roots.is_empty())
    }

    /// The directory in which a node was last found, and its name there.
    pub fn place_of(&self, id: u64) -> Option<(u64, CString)> {
        self.get(id)?.names.last().cloned()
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

    /// Counts a lookup of a file, which has this name if it has any. Returns its node.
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
            _ => MOST_NAMES - 1,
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
        let place = node.place_in_queue(id);
        let queue = |node: &Node| Some(node.cached.as_ref()?.export.number);
        if let Some(exported) = queue(node).and_then(|number| self.exports.get_mut(&number)) {
            self.closable -= usize::from(exported.closable.remove(&place));
        }
        change(node);
        node.is_fresh = true;
        match queue(node).and_then(|number| self.exports.get_mut(&number)) {
            Some(exported) if node.opens == 0 => {
                self.closable += usize::from(exported.closable.insert(place));
            }
            // An open file outlives its export. An open directory would lead to others.
            None if node.opens == 0 || node.kind == FileType::Directory => node.cached = None,
            _ => {}
        }
    }

    /// Gives a node a descriptor. If there are too many, the export with the most loses one.
    pub fn cache(&mut self, id: u64, opath: Arc<OPath>) {
        if self.closable >= self.most_closable {
            let queues = self.exports.values().map(|exported| &exported.closable);
            let longest = queues.max_by_key(|queue| queue.len());
            if let Some(&(_, oldest)) = longest.and_then(BTreeSet::first) {
                self.change(oldest, |node| node.cached = None);
            }
        }
        self.change(id, |node| node.cached = Some(opath));
    }

    /// Drops the descriptors of the regular files that have not been used since the last call. Each
    /// would keep its file's space if the host removed that.
    pub fn age(&mut self) {
        let queues = self.exports.values().map(|exported| &exported.closable);
        let files = queues.flat_map(|queue| queue.range(..(true, 0)));
        for id in Vec::from_iter(files.map(|(_, id)| *id)) {
            let node = self.nodes.get_mut(&id);
            let file = node.filter(|node| node.kind == FileType::RegularFile);
            if file.is_some_and(|file| !std::mem::take(&mut file.is_fresh)) {
                self.change(id, |node| node.cached = None);
            }
        }
    }

    /// Drops a file's descriptor, unless the guest has it open. Returns the export that it was of.
    pub fn uncache(&mut self, status: &Status) -> Option<Arc<Export>> {
        let id = self.id_of(status).filter(|id| self.nodes[id].opens == 0)?;
        let export = self.nodes[&id].cached.as_ref()?.export.clone();
        self.change(id, |node| node.cached = None);
        Some(export)
    }

    /// Notes that the guest has opened a node by this route.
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

    /// The node at the root of an export that the guest has looked up, and the route to it.
    pub fn root_of(&self, number: u64) -> Option<(u64, Arc<OPath>)> {
        let id = self.exports.get(&number)?.root;
        let mut roots = self.nodes[&id].roots.iter();
        Some((id, roots.find(|root| root.export.number == number)?.clone()))
    }

    /// Closes what goes through an export. The guest keeps only what another export leads to.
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

    /// A descriptor that the node has, that is `wanted`, through a live export.
    fn opath(&self, node: &Node, wanted: &impl Fn(&OPath) -> bool) -> Option<Arc<OPath>> {
        let mut opaths = node.roots.iter().rev().chain(&node.cached);
        let is_live = |export: &Export| self.exports.contains_key(&export.number);
        (opaths.find(|opath| is_live(&opath.export) && wanted(opath))).cloned()
    }

    /// The descriptor of an open file, even if its export has gone.
    pub fn held(&self, id: u64) -> Option<Arc<OPath>> {
        self.nodes.get(&id)?.cached.clone()
    }

    /// The ways to open a node, each from a route that is `wanted`, best first.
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
            // Renames on the host can leave the names in a circle.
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
