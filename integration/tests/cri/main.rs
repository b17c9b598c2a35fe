//! Pods, through containerd's CRI plugin and Debian's CNI plugins.

mod accounting;
mod capabilities;
mod kubelet;
mod mesh;
mod netfilter;
mod network;
mod node;
mod pod_limits;
mod pods;
mod resources;
mod security;
mod services;
mod start;
mod streams;
mod volumes;

use squeezy_integration::on_host;

/// For a container that only has to be there.
const IDLE: &str = "exec workload pause";
