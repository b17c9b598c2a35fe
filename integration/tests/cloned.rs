//! What `hack/install-clone.sh` has installed, from a clone that is gone.

use anyhow::Result;
use squeezy_integration::{Containerd, Node, built};

#[test]
fn it_runs_a_container() -> Result<()> {
    let prefix = Some(built("cloned")?);
    let node = Node::new(
        Containerd {
            prefix,
            ..Containerd::default()
        },
        "",
    )?;
    assert!(
        node.run("a")
            .sh("uname -r")?
            .success()?
            .starts_with("6.12.")
    );
    Ok(())
}
