//! The command line.

use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser;
use clap::{Args, Parser, Subcommand};

#[derive(Parser)]
#[command(
    name = "squeezy",
    version,
    about = "Shows and manages this node's Squeezy VMs",
    after_help = "Examples:
  sudo squeezy check    Can this host run Squeezy?
  sudo squeezy top      Watch memory go back to the host

It exits with 0 on success, 1 on failure and 2 for a wrong command line."
)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Check that this host can run Squeezy, ending with a real boot
    #[command(after_help = "Examples:
  sudo squeezy check
  sudo squeezy check --address /run/k3s/containerd/containerd.sock")]
    Check(Check),
    /// List VMs, with their pods and containers
    #[command(after_help = "Examples:
  sudo squeezy ls
  sudo squeezy ls --json | jq '.vms[].host_bytes'")]
    Ls(Format),
    /// Watch the same, with a graph of host memory and the latest unplugs
    #[command(after_help = "Examples:
  sudo squeezy top                    q quits
  sudo squeezy top --json --count 60  A line each second, for a minute")]
    Top(Top),
    /// Print a VM's logs, also after it has ended
    #[command(after_help = "Examples:
  sudo squeezy logs k8s.io/default
  sudo squeezy logs --all k8s.io/default    With the pool's earlier VMs
  sudo squeezy logs --console --follow Xy3kQa")]
    Logs(Logs),
    /// Send new pods to another VM, and stop this one when it is empty
    #[command(after_help = "Examples:
  sudo squeezy drain --all            After a fix to QEMU
  sudo squeezy drain --wait default")]
    Drain {
        #[command(flatten)]
        which: Which,
        /// Return only when it has stopped
        #[arg(long)]
        wait: bool,
    },
    /// Stop a VM now
    #[command(after_help = "Examples:
  sudo squeezy stop --all             Each VM that is empty
  sudo squeezy stop --force Xy3kQa")]
    Stop {
        #[command(flatten)]
        which: Which,
        /// Even if it has pods, whose containers then exit with 255
        #[arg(long)]
        force: bool,
    },
    /// Write a pod's memory to the disk now, in a pool that has sleep
    #[command(after_help = "Examples:
  sudo squeezy sleep web
  sudo squeezy sleep shop/cart-5d9c7")]
    Sleep(Pod),
    /// Read a sleeping pod's memory back now, ahead of its traffic
    #[command(after_help = "Examples:
  sudo squeezy wake shop/cart-5d9c7")]
    Wake(Pod),
    /// List the snapshots that containers are restored from, or remove some
    #[command(after_help = "Examples:
  sudo squeezy snapshots
  sudo squeezy snapshots --remove 3f9a1c")]
    Snapshots(Snapshots),
    /// Check a config file, and print it with every default filled in
    #[command(after_help = "Examples:
  squeezy config
  squeezy config --config new.toml --json")]
    Config {
        #[command(flatten)]
        file: ConfigFile,
        #[command(flatten)]
        format: Format,
    },
    /// Print or serve metrics for Prometheus
    #[command(after_help = "Examples:
  sudo squeezy metrics
  sudo squeezy metrics --listen 127.0.0.1:9469")]
    Metrics {
        /// Serve /metrics here. Anyone who can connect may read it, unless --kubernetes is given
        #[arg(long, value_name = "IP:PORT")]
        listen: Option<SocketAddr>,
        /// In a pod: serve by HTTPS, to bearer tokens that the cluster allows to get /metrics
        #[arg(long, requires = "listen")]
        kubernetes: bool,
        #[command(flatten)]
        file: ConfigFile,
    },
    /// Write an archive for a bug report, with no environment, secret or memory of a pod
    #[command(after_help = "Examples:
  sudo squeezy report
  sudo squeezy report --output node1.tar.gz")]
    Report(BugReport),
    /// Install the version that this program belongs to, in one step
    #[command(after_help = "Examples:
  sudo unpacked/bin/squeezy install /usr/local
  sudo /usr/local/libexec/squeezy/previous/bin/squeezy install /usr/local    Go back")]
    Install {
        /// containerd needs its bin on the PATH
        prefix: PathBuf,
    },
    /// Print a shell's completions
    #[command(after_help = "Examples:
  source <(squeezy completions bash)")]
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct ConfigFile {
    /// Squeezy's config [default: /etc/squeezy/config.toml, if there is one]
    #[arg(long = "config", value_name = "FILE")]
    pub path: Option<PathBuf>,
}

#[derive(Args)]
pub struct Socket {
    /// containerd's socket
    #[arg(
        long,
        value_name = "SOCKET",
        default_value = "/run/containerd/containerd.sock"
    )]
    pub address: PathBuf,
}

#[derive(Args)]
pub struct Pod {
    /// A pod's name, NAMESPACE/NAME, or the id of one of its containers
    pub pod: String,
}

#[derive(Args)]
pub struct BugReport {
    /// A new file [default: squeezy-report-TIME.tar.gz]
    #[arg(long, short, value_name = "FILE")]
    pub output: Option<PathBuf>,
    #[command(flatten)]
    pub file: ConfigFile,
    #[command(flatten)]
    pub socket: Socket,
}

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    pub file: ConfigFile,
    #[command(flatten)]
    pub socket: Socket,
    /// Fail on a host without KVM, unless the config asks for emulation
    #[arg(long)]
    pub no_fallback: bool,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct Snapshots {
    /// Remove the snapshot whose id starts with this. Containers restored from it keep running
    #[arg(long, value_name = "ID", value_parser = NonEmptyStringValueParser::new())]
    pub remove: Option<String>,
    /// Remove every snapshot
    #[arg(long, conflicts_with = "remove")]
    pub remove_all: bool,
    #[command(flatten)]
    pub file: ConfigFile,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct Top {
    /// The time between two readings
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = interval)]
    pub interval: Duration,
    /// Stop after this many
    #[arg(long)]
    pub count: Option<NonZeroU64>,
    #[command(flatten)]
    pub format: Format,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|s| (0.1..=3600.0).contains(s));
    let interval = seconds.map(Duration::from_secs_f64);
    interval.ok_or("it must be a number from 0.1 to 3600")
}

#[derive(Args)]
pub struct Logs {
    /// A VM's name, or its pool's
    pub vm: String,
    /// Only the guest's console, with what the VMM and the file servers say
    #[arg(long, conflicts_with = "supervisor")]
    pub console: bool,
    /// Only the VM's events: boots, pods, resizes, OOM kills and failures
    #[arg(long)]
    pub supervisor: bool,
    /// Go on until the VM has gone
    #[arg(long, short)]
    pub follow: bool,
    /// Every VM of the pool whose logs are kept, the oldest first
    #[arg(long, conflicts_with = "follow")]
    pub all: bool,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct Which {
    /// A VM's name, or its pool's
    pub vm: Option<String>,
    /// Every VM
    #[arg(long)]
    pub all: bool,
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_has_examples_that_parse() {
        let top = Arguments::command();
        for command in top.get_subcommands().chain([&top]) {
            let help = command.get_after_help().unwrap().to_string();
            let examples = help.lines().filter_map(|line| line.split_once("squeezy "));
            let examples: Vec<_> = examples.map(|(_, rest)| rest).collect();
            assert!(!examples.is_empty(), "{}", command.get_name());
            for example in examples {
                let typed = example.split("  ").next().unwrap();
                let words = typed.split(['|', ')']).next().unwrap().split_whitespace();
                let parsed = Arguments::try_parse_from(["squeezy"].into_iter().chain(words));
                assert!(parsed.is_ok(), "{example}");
            }
        }
    }
}
