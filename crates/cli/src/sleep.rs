//! `squeezy sleep` and `squeezy wake`.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use squeezy_api::client::operator;
use squeezy_state::VERSION;
use squeezy_util::Size;

use crate::output::{plain, print};
use crate::report::{self, Pod};
use crate::vms::{self, Vm, ask};

/// Long enough to write a large heap to a slow disk.
const TIMEOUT: Duration = Duration::from_secs(600);
/// The length of the ids that nerdctl, Docker and crictl print.
const SHORT_ID: usize = 12;

/// A pod, with its place.
struct Placed<'a> {
    vm: &'a Vm,
    number: u64,
    /// Its Kubernetes namespace, or else its containerd namespace.
    namespace: String,
    version: u32,
    pod: Pod,
}

impl Placed<'_> {
    fn full_name(&self) -> String {
        format!("{}/{}", self.namespace, self.pod.name)
    }

    fn has_id(&self, typed: &str) -> bool {
        let is_it = |id: &str| id == typed || (typed.len() >= SHORT_ID && id.starts_with(typed));
        self.pod.containers.iter().any(|it| is_it(&it.id))
    }

    fn is_called(&self, typed: &str) -> bool {
        self.pod.name == typed || self.full_name() == typed || self.has_id(typed)
    }
}

async fn pods_in(vm: &Vm) -> Result<Vec<Placed<'_>>> {
    let status = ask(report::TIMEOUT, operator::status(&vm.dir)).await?;
    let header = vm.dir.header()?.context("it has stopped")?;
    let namespace = (header.pool.kubernetes_namespace).unwrap_or(header.pool.namespace);
    let pods = status.pods.iter().map(|own| Placed {
        vm,
        number: own.pod,
        namespace: namespace.clone(),
        version: header.version,
        pod: Pod::new(own, &status),
    });
    Ok(pods.collect())
}

async fn find<'a>(vms: &'a [Vm], typed: &str) -> Result<Placed<'a>> {
    let answers = futures::future::join_all(vms.iter().map(pods_in)).await;
    let has_silent = answers.iter().any(Result::is_err);
    let pods = answers.into_iter().flatten().flatten();
    let mut found = Vec::from_iter(pods.filter(|it| it.is_called(typed)));
    if found.len() > 1 {
        let describe = |it: &Placed| {
            let id = it.pod.containers.first().map_or("", |first| &first.id);
            format!("{} (id {id})", it.full_name())
        };
        let all = Vec::from_iter(found.iter().map(describe)).join(", ");
        bail!("several pods are called {typed:?}: name one of {all}");
    }
    let among = if has_silent {
        " in the VMs that answer"
    } else {
        ""
    };
    let none = || format!("there is no pod {typed:?}{among}: `squeezy ls` lists them");
    found.pop().with_context(none)
}

pub async fn run(typed: &str, wakes: bool) -> Result<()> {
    let (vms, start) = (vms::live()?, Instant::now());
    let placed = find(&vms, typed).await?;
    let name = format!("pod {}", plain(&placed.full_name()));
    let is_new = placed.version >= VERSION;
    ensure!(
        is_new,
        "{name}: its VM is of an earlier release: make the pod anew"
    );
    let order = operator::order_sleep(&placed.vm.dir, placed.number, wakes);
    ask(TIMEOUT, order).await.context(name.clone())?;
    let took = start.elapsed();
    if wakes {
        return print(&format!("{name} is awake, after {took:.1?}\n"));
    }
    let now = pods_in(placed.vm).await?.into_iter();
    let containers = (now.filter(|it| it.number == placed.number)).flat_map(|it| it.pod.containers);
    let size: Size = containers.map(|it| it.on_disk_bytes).sum();
    print(&format!("{name} has {size} asleep, after {took:.1?}\n"))
}
