//! The real clients: nerdctl, and kubectl on a one-node cluster.

mod builds;
mod installer;
mod knative;
mod kubectl;
mod nerdctl;
mod node;
mod users;

use anyhow::Result;
use squeezy_integration::image::Image;
use squeezy_integration::{Node, follow};

/// The test image, under the name that the manual uses.
fn import_busybox(node: &Node, namespace: &str) -> Result<()> {
    node.import(&Image::named("docker.io/library/busybox:1.37"), namespace)
}
