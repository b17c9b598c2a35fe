//! The guest's sysctls. The config's value goes first, then the node's, then the agent's default.

mod defaults;

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::io::{self, ErrorKind};
use std::sync::{Mutex, MutexGuard, PoisonError};

use squeezy_protocol::Size;
use squeezy_protocol::agent::AddPodRequest;
use squeezy_protocol::sysctl::{Scope, path, scope};

use crate::error::{Context, Error, Result};

/// A new network namespace does not inherit these, but sizes them from the memory at boot.
const SIZED_FOR_EACH_NETWORK: [&str; 2] = [
    "net.ipv4.tcp_max_syn_backlog",
    "net.ipv4.tcp_max_tw_buckets",
];
const CONNTRACK_MAX: &str = "net.netfilter.nf_conntrack_max";
const CONNTRACK_BUCKETS: &str = "net.netfilter.nf_conntrack_buckets";
/// Connection tracking drops packets if its table has many more connections for each bucket.
const CONNECTIONS_PER_BUCKET: u64 = 8;

type Values = BTreeMap<String, String>;

struct Sysctls {
    configured: Values,
    /// What the agent has last written, or tried to.
    written: Values,
    /// The guest's own value of each limit that the node may raise.
    floors: BTreeMap<String, u64>,
}

/// There is one kernel, and so one of these.
fn sysctls() -> MutexGuard<'static, Sysctls> {
    static ONLY: Mutex<Sysctls> = Mutex::new(Sysctls {
        configured: Values::new(),
        written: Values::new(),
        floors: BTreeMap::new(),
    });
    ONLY.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Sysctls {
    fn write(&mut self, name: &str, value: &str) -> io::Result<()> {
        if self.written.insert(name.into(), value.into()).as_deref() == Some(value) {
            return Ok(());
        }
        fs::write(path(name), value)?;
        if let (CONNTRACK_MAX, Ok(most)) = (name, value.parse::<u64>()) {
            let buckets = (most / CONNECTIONS_PER_BUCKET).max(1024);
            self.suggest(CONNTRACK_BUCKETS, &buckets.to_string());
        }
        Ok(())
    }

    /// Sets it unless the config does. A failure is only reported, as `vm.kernel` may lack it.
    fn suggest(&mut self, name: &str, value: &str) {
        if !self.configured.contains_key(name)
            && let Err(error) = self.write(name, value)
        {
            eprintln!("squeezy-agent: set {name} to {value:?}: {error}");
        }
    }

    fn floor(&mut self, name: &str) -> u64 {
        let read = || fs::read_to_string(path(name)).ok()?.trim().parse().ok();
        let floor = self.floors.entry(name.into());
        *floor.or_insert_with(|| read().unwrap_or(0))
    }
}

pub fn set_defaults() -> Result<()> {
    let info = nix::sys::sysinfo::sysinfo().context("read the size of memory")?;
    for (name, value) in defaults::all(Size::new(info.ram_total())) {
        sysctls().suggest(&name, &value);
    }
    Ok(())
}

pub fn configure(values: HashMap<String, String>) -> Result<()> {
    let mut sysctls = sysctls();
    sysctls.configured = values.into_iter().collect();
    for (name, value) in sysctls.configured.clone() {
        sysctls.write(&name, &value).map_err(|error| {
            let cause = match error.kind() {
                ErrorKind::NotFound => "the guest's kernel has no such sysctl".into(),
                ErrorKind::PermissionDenied => "it is read-only".into(),
                ErrorKind::InvalidInput => "the guest's kernel refuses that value".into(),
                _ => error.to_string(),
            };
            Error::Invalid(format!("[vm.sysctls] {name} = {value:?}: {cause}"))
        })?;
    }
    Ok(())
}

pub fn follow_node(node: &AddPodRequest) {
    let mut sysctls = sysctls();
    for (name, value) in &node.node_settings {
        sysctls.suggest(name, value);
    }
    for (name, limit) in &node.node_limits {
        let floor = sysctls.floor(name);
        // Writing one can reset another, so one that was never raised is left alone.
        if *limit > floor || sysctls.written.contains_key(name) {
            sysctls.suggest(name, &floor.max(*limit).to_string());
        }
    }
}

/// The config's values for a new IPC namespace.
pub fn for_new_ipc() -> Values {
    let mut values = sysctls().configured.clone();
    values.retain(|name, _| scope(name) == Scope::Ipc);
    values
}

/// Sets up the calling thread's network namespace, which is new.
pub fn tune_network() -> io::Result<()> {
    let sysctls = sysctls();
    let mut values = sysctls.written.clone();
    values.retain(|name, _| {
        SIZED_FOR_EACH_NETWORK.contains(&name.as_str())
            || scope(name) == Scope::Network && sysctls.configured.contains_key(name)
    });
    drop(sysctls);
    values
        .iter()
        .try_for_each(|(name, value)| match fs::write(path(name), value) {
            // It has one value for all namespaces, which is set already.
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::NotFound | ErrorKind::PermissionDenied
                ) =>
            {
                Ok(())
            }
            result => result.map_err(|error| io::Error::other(format!("set {name}: {error}"))),
        })
}
