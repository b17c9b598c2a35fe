//! The guest's sysctls. The config's value overrides the node's, which overrides the default.

mod defaults;
pub mod file;

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::io::{self, ErrorKind};

use parking_lot::Mutex;
use slog::warn;
use squeezy_error::{Context, Error, Result};
use squeezy_logging::{log_failure, root};
use squeezy_protocol::agent::AddPodRequest;
use squeezy_util::Size;
use squeezy_util::sysctl::{Scope, path, scope};

const CONNTRACK_MAX: &str = "net.netfilter.nf_conntrack_max";
const CONNTRACK_BUCKETS: &str = "net.netfilter.nf_conntrack_buckets";
/// Connection tracking drops packets if its table has many more connections for each bucket.
const CONNECTIONS_PER_BUCKET: u64 = 8;

type Values = BTreeMap<String, String>;

struct Sysctls {
    configured: Values,
    /// The value of each configured sysctl before the config set it.
    replaced: Values,
    /// The latest default or node's value of each sysctl, so that no value is written twice.
    suggested: Values,
    /// The guest's own value of each limit that the node may raise.
    floors: BTreeMap<String, u64>,
}

/// The agent's record of the kernel's sysctls.
static SYSCTLS: Mutex<Sysctls> = Mutex::new(Sysctls {
    configured: Values::new(),
    replaced: Values::new(),
    suggested: Values::new(),
    floors: BTreeMap::new(),
});

impl Sysctls {
    /// Sets a sysctl unless the config does. A failure is only logged, since the node may have a
    /// value that the guest refuses.
    fn suggest(&mut self, name: &str, value: &str) {
        if self.configured.contains_key(name)
            || self.suggested.insert(name.into(), value.into()).as_deref() == Some(value)
        {
            return;
        }
        if let Err(error) = file::write(name, value) {
            warn!(root(), "sysctl not set"; "name" => name, "value" => value, "cause" => %error);
        }
    }

    /// Gives connection tracking a table that suits its limit.
    fn size_conntrack(&mut self) {
        let buckets = number(CONNTRACK_MAX) / CONNECTIONS_PER_BUCKET;
        self.suggest(CONNTRACK_BUCKETS, &buckets.max(1024).to_string());
    }

    fn floor(&mut self, name: &str) -> u64 {
        let replaced = self.replaced.get(name).and_then(|text| text.parse().ok());
        let own = || replaced.unwrap_or_else(|| number(name));
        *self.floors.entry(name.into()).or_insert_with(own)
    }

    /// Sets the config's values, and restores the sysctls that the config no longer has.
    fn configure(&mut self, values: &Values) -> io::Result<()> {
        let is_dropped = |name: &String, _: &mut String| !values.contains_key(name);
        let dropped = Values::from_iter(self.replaced.extract_if(.., is_dropped));
        // Some sysctls can be changed in one direction only.
        if let Err(error) = file::write_all(&dropped, file::write) {
            warn!(root(), "sysctl not restored"; "cause" => %error);
        }
        for name in values.keys() {
            if let Ok(old) = fs::read_to_string(path(name)) {
                let old = old.trim_end().into();
                self.replaced.entry(name.clone()).or_insert(old);
            }
        }
        file::write_all(values, file::write)
    }
}

/// A sysctl's value, or 0 if it has none that is a number.
fn number(name: &str) -> u64 {
    let text = fs::read_to_string(path(name)).unwrap_or_default();
    text.trim().parse().unwrap_or(0)
}

pub fn set_defaults() -> Result<()> {
    let info = nix::sys::sysinfo::sysinfo().context("read the size of memory")?;
    for (name, value) in defaults::all(Size::new(info.ram_total())) {
        SYSCTLS.lock().suggest(&name, &value);
    }
    Ok(())
}

/// Sets the config's values, or none of them.
pub fn configure(values: HashMap<String, String>) -> Result<()> {
    let (mut sysctls, new) = (SYSCTLS.lock(), Values::from_iter(values));
    let old = sysctls.configured.clone();
    if old == new {
        return Ok(());
    }
    if let Err(error) = sysctls.configure(&new) {
        log_failure(&root(), sysctls.configure(&old));
        return Err(Error::Invalid(format!("[vm.sysctls] {error}")));
    }
    sysctls.configured = new;
    Ok(())
}

pub fn follow_node(node: &AddPodRequest) {
    let mut sysctls = SYSCTLS.lock();
    for (name, value) in &node.node_settings {
        sysctls.suggest(name, value);
    }
    for (name, limit) in &node.node_limits {
        let floor = sysctls.floor(name);
        // Writing one sysctl can reset another, so a limit that was never raised is left alone.
        if *limit > floor || sysctls.suggested.contains_key(name) {
            sysctls.suggest(name, &floor.max(*limit).to_string());
        }
    }
    sysctls.size_conntrack();
}

/// The config's values for a new namespace of this kind.
pub fn configured_for(kind: Scope) -> Values {
    let mut values = SYSCTLS.lock().configured.clone();
    values.retain(|name, _| scope(name) == kind);
    values
}

/// Sets up the calling thread's network namespace, which is new.
pub fn tune_network() -> io::Result<()> {
    use ErrorKind::{NotFound, PermissionDenied};
    let write = |name: &str, value: &str| match file::write(name, value) {
        // The sysctl is global and not per namespace, and is set already.
        Err(error) if matches!(error.kind(), NotFound | PermissionDenied) => Ok(()),
        result => result,
    };
    file::write_all(&configured_for(Scope::Network), write)
}
