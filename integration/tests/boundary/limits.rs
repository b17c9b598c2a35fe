//! Past a limit, the refusal names it.

use std::io::Write;

use anyhow::Result;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use squeezy_integration::{Node, host};
use squeezy_protocol::frame;
use squeezy_protocol::guest::Channel;
use squeezy_protocol::limits::{LAYERS, Limit, MOUNTS, PODS, SPEC_BYTES, STREAMS};
use squeezy_protocol::supervisor::{Joined, Purpose};

/// Takes all but `taken` of them as a shim would, and then starts a container.
fn exhaust<T: DeserializeOwned>(
    node: &Node,
    limit: Limit,
    taken: usize,
    purpose: fn() -> Purpose,
    first_bytes: &[u8],
) -> Result<()> {
    let dir = host::vm_dirs().remove(0);
    let take = |_| {
        let (_, mut stream) = host::ask::<T>(&dir, &purpose().into())?;
        Ok(stream.write_all(first_bytes).map(|()| stream)?)
    };
    let _held = (taken..limit.most).map(take).collect::<Result<Vec<_>>>()?;
    let refused = node.run("a").sh("true")?;
    assert!(refused.stderr.contains(&limit.to_string()), "{refused:?}");
    Ok(())
}

#[test]
fn of_a_vm() -> Result<()> {
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let files = rustix::process::Rlimit {
        current: files.maximum,
        ..files
    };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, files)?;
    let node = Node::start()?;
    let mut neighbour = node.run("neighbour").workload()?;
    let (mut rpc, runtime) = (
        Vec::new(),
        tokio::runtime::Builder::new_current_thread().build()?,
    );
    runtime.block_on(frame::send(&mut rpc, &Channel::Rpc))?;
    // Its RPCs and its three standard streams.
    exhaust::<()>(&node, STREAMS, 4, || Purpose::Tunnel, &rpc)?;
    squeezy_integration::eventually(|| {
        anyhow::ensure!(node.vm()?.pods == 1);
        Ok(())
    })?;
    exhaust::<Joined>(&node, PODS, 1, || Purpose::Lease, &[])?;
    neighbour.ask("verify")?;
    assert_eq!(neighbour.finish()?, 0);
    node.wait_until_empty()
}

#[test]
fn of_a_container() -> Result<()> {
    let node = Node::start()?;
    let refusal = |id, edit: &dyn Fn(&mut Value)| {
        node.run(id).create(&["true"])?;
        node.tasks()?.edit_spec(id, edit)?;
        anyhow::Ok(
            node.tasks()?
                .create(id, &node.path("log"))
                .unwrap_err()
                .to_string(),
        )
    };
    let mounts = vec![json!({"type": "tmpfs", "destination": "/x"}); MOUNTS.most + 1];
    let said = refusal("a", &|spec| spec["mounts"] = json!(mounts))?;
    assert!(said.contains(&MOUNTS.to_string()), "{said}");
    let said = refusal("b", &|spec| {
        spec["process"]["env"] = json!(["x".repeat(SPEC_BYTES.most)])
    })?;
    assert!(said.contains(&SPEC_BYTES.to_string()), "{said}");

    node.run("c").create(&["true"])?;
    let lower = format!("lowerdir={}", vec!["/l"; LAYERS.most + 1].join(":"));
    let request = containerd_client::services::v1::CreateTaskRequest {
        container_id: "c".into(),
        rootfs: vec![containerd_client::types::Mount {
            r#type: "overlay".into(),
            options: vec![lower, "upperdir=/s/fs".into(), "workdir=/s/work".into()],
            ..Default::default()
        }],
        ..Default::default()
    };
    let said = node
        .tasks()?
        .call(request, async |c, m| c.create(m).await)
        .unwrap_err();
    assert!(said.to_string().contains(&LAYERS.to_string()), "{said}");
    node.wait_until_gone()
}
