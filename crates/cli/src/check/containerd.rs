//! Whether the containerd that is running would find Squeezy.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use procfs::process::Process;
use squeezy_config::{
    SLEEP_AFTER_ANNOTATION, SLEEP_ANNOTATION, SNAPSHOT_ANNOTATION, SNAPSHOT_AT_ANNOTATION,
};
use squeezy_layout::Version;
use tokio::net::UnixStream;
use tokio::process::Command;
use toml::Value;

use super::{Finding, output_of};

const SHIM: &str = "containerd-shim-squeezy-v2";
const RUNTIME: &str = "io.containerd.squeezy.v2";
const FOR_ANNOTATIONS: &str = "add io.containerd.squeezy.* to the runtime's pod_annotations";

/// containerd's process.
struct Daemon(Process);

impl Daemon {
    async fn at(socket: &Path) -> Result<Self> {
        let stream = UnixStream::connect(socket).await;
        let stream = stream.with_context(|| format!("connect to {}", socket.display()))?;
        let pid = stream.peer_cred()?.pid().context("find its process")?;
        Ok(Self(Process::new(pid).context("find its process")?))
    }

    /// One of containerd's links in `/proc`. Unlike its target, a link survives an upgrade.
    fn link(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.0.pid).into()
    }

    fn shim_on_path(&self) -> Result<PathBuf> {
        let mut variables = self.0.environ().context("inspect containerd")?;
        let path = variables.remove(OsStr::new("PATH")).unwrap_or_default();
        let dirs = std::env::split_paths(&path);
        let found = dirs.map(|dir| dir.join(SHIM)).find(|shim| shim.is_file());
        found.with_context(|| format!("{SHIM} is not on containerd's PATH"))
    }

    /// Squeezy's runtime table in containerd's config, with imports and defaults applied.
    async fn runtime(&self) -> Result<Value> {
        let arguments = self.0.cmdline().context("inspect containerd")?;
        let mut dump = Command::new(self.link("exe"));
        dump.arg0("containerd").current_dir(self.link("cwd"));
        dump.args(config_flag(&arguments)).args(["config", "dump"]);
        let config = Value::Table(output_of(&mut dump).await?.parse()?);
        let found = find_runtime(&config).cloned();
        found.with_context(|| format!("containerd's config has no runtime of type {RUNTIME}"))
    }
}

fn config_flag(arguments: &[String]) -> &[String] {
    let flags = arguments.iter().enumerate().find_map(|(index, argument)| {
        let (flag, value) = match argument.split_once('=') {
            Some((flag, _)) => (flag, index),
            None => (argument.as_str(), index + 1),
        };
        let is_config = ["-c", "-config", "--config"].contains(&flag);
        arguments.get(index..=value).filter(|_| is_config)
    });
    flags.unwrap_or_default()
}

/// Searches the whole config, since each config version keeps the runtimes in a different table.
fn find_runtime(value: &Value) -> Option<&Value> {
    let kind = value.get("runtime_type").and_then(Value::as_str);
    if kind.is_some_and(|kind| kind == RUNTIME || Path::new(kind).ends_with(SHIM)) {
        return Some(value);
    }
    value.as_table()?.values().find_map(find_runtime)
}

fn named_shim(runtime: &Value) -> Option<PathBuf> {
    let keys = ["runtime_path", "runtime_type"].into_iter();
    let mut paths = keys.filter_map(|key| runtime.get(key)?.as_str().map(PathBuf::from));
    paths.find(|shim| shim.is_absolute() && shim.is_file())
}

/// Whether containerd passes on a pod's annotation.
fn passes_on(runtime: &Value, annotation: &str) -> bool {
    let patterns = runtime.get("pod_annotations").and_then(Value::as_array);
    let mut patterns = patterns.into_iter().flatten().filter_map(Value::as_str);
    patterns.any(|pattern| match pattern.strip_suffix('*') {
        Some(start) => annotation.starts_with(start),
        None => pattern == annotation,
    })
}

fn lets_pods_opt_out(runtime: &Value) -> Result<String> {
    let passes = passes_on(runtime, SLEEP_ANNOTATION);
    ensure!(passes, "a pod that opts out would sleep all the same");
    Ok("a pod can opt out".into())
}

fn lets_pods_ask_for_snapshots(runtime: &Value) -> Finding {
    let passes = [SNAPSHOT_ANNOTATION, SNAPSHOT_AT_ANNOTATION].map(|it| passes_on(runtime, it));
    let outcome = match passes {
        [true, true] => Ok("a pod can ask for them".into()),
        _ => Err(anyhow::anyhow!(
            "containerd drops the annotations that ask for them"
        )),
    };
    Finding::of("snapshots", outcome, FOR_ANNOTATIONS).optional()
}

fn lets_pods_choose_their_time(runtime: &Value) -> Finding {
    let outcome = match passes_on(runtime, SLEEP_AFTER_ANNOTATION) {
        true => Ok("a pod can choose its time".into()),
        false => Err(anyhow::anyhow!("containerd drops {SLEEP_AFTER_ANNOTATION}")),
    };
    Finding::of("sleep-after", outcome, FOR_ANNOTATIONS).optional()
}

/// A line with the version of the containerd at this socket, or with why that is unknown.
pub async fn version(socket: &Path) -> String {
    let ask = async {
        let mut command = Command::new(Daemon::at(socket).await?.link("exe"));
        output_of(command.arg0("containerd").arg("--version")).await
    };
    (ask.await).unwrap_or_else(|error| format!("containerd: {error:#}\n"))
}

pub async fn check(socket: &Path, has_sleep: bool) -> Vec<Finding> {
    let daemon = match Daemon::at(socket).await {
        Ok(daemon) => daemon,
        Err(error) => {
            let fix = "start containerd, or name its socket with --address";
            return vec![Finding::of("containerd", Err(error), fix)];
        }
    };
    let runtime = daemon.runtime().await;
    let named = runtime.as_ref().ok().and_then(named_shim);
    let shim = named.map_or_else(|| daemon.shim_on_path(), Ok);
    let ours = Version::own().map(|own| own.prefix().join(squeezy_layout::SHIM));
    let ours = ours.unwrap_or_default();
    let for_shim = format!("ln -s {} /usr/local/bin", ours.display());
    let for_cri =
        "only Kubernetes needs this: add the table in deploy/containerd, and restart containerd";
    let for_sleep = format!("add {SLEEP_ANNOTATION} to the runtime's pod_annotations");
    let sleep = runtime.as_ref().ok().filter(|_| has_sleep);
    let time = sleep.map(lets_pods_choose_their_time);
    let sleep = sleep.map(|runtime| Finding::of("sleep", lets_pods_opt_out(runtime), &for_sleep));
    let snapshots = runtime.as_ref().ok().map(lets_pods_ask_for_snapshots);
    let shim = shim.map(|shim| format!("it finds {}", shim.display()));
    let runtime = runtime.map(|_| "containerd's config has the runtime".into());
    let shim = Finding::of("containerd", shim, &for_shim);
    let cri = Finding::of("Kubernetes", runtime, for_cri).optional();
    [shim, cri]
        .into_iter()
        .chain(sleep)
        .chain(time)
        .chain(snapshots)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_opt_out_must_be_among_the_pods_annotations() {
        let passes = |pattern: &str| {
            let runtime = format!("pod_annotations = ['other', '{pattern}']");
            lets_pods_opt_out(&Value::Table(runtime.parse().unwrap())).is_ok()
        };
        assert!(passes(SLEEP_ANNOTATION) && passes("io.containerd.squeezy.*"));
        assert!(!passes("io.containerd.squeezy.pool") && !passes("io.katacontainers.*"));
    }

    #[test]
    fn finds_the_config_however_it_was_named() {
        for (line, expected) in [
            ("containerd -l debug -c a.toml -a b", "-c a.toml"),
            ("containerd --config=a.toml --root b", "--config=a.toml"),
            ("containerd --root b", ""),
        ] {
            let arguments: Vec<String> = line.split(' ').map(Into::into).collect();
            assert_eq!(config_flag(&arguments).join(" "), expected);
        }
    }
}
