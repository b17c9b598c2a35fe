//! The real clients: nerdctl, and kubectl on a one-node cluster.

mod installer;
mod knative;
mod kubectl;
mod nerdctl;

use anyhow::{Result, ensure};
use squeezy_integration::image::Image;
use squeezy_integration::{Node, on_host, source};

/// The test image, under the name that the manual uses.
fn import_busybox(node: &Node, namespace: &str) -> Result<()> {
    node.import(&Image::named("docker.io/library/busybox:1.37"), namespace)
}

/// Runs every shell block of a page of the manual, from the top of the checkout.
fn follow(page: &str, environment: &str) -> Result<String> {
    let text = std::fs::read_to_string(source(page)?)?;
    let blocks = text.split("```sh\n").skip(1);
    let script: String = blocks
        .filter_map(|block| block.split("```").next())
        .collect();
    ensure!(!script.is_empty(), "{page} has no commands");
    on_host(&format!("{environment}cd {:?}\n{script}", source("")?))
}
