//! Past a limit, the refusal names it.

use anyhow::Result;
use serde_json::{Value, json};
use squeezy_api::client::{Connection, open_tunnel};
use squeezy_api::limits::{LAYERS, Limit, MOUNTS, PODS, SPEC_BYTES, STREAMS};
use squeezy_api::tunnel::{NEW, RESUME};
use squeezy_integration::{Node, host};
use squeezy_protocol::frame;
use squeezy_protocol::guest::StreamKind;
use squeezy_state::VmDir;
use tokio::net::UnixStream;

/// Takes all but `taken` of them as a shim would, and then starts a container.
fn exhaust<T>(
    node: &Node,
    limit: Limit,
    taken: usize,
    take: impl AsyncFn(UnixStream) -> Result<T>,
) -> Result<()> {
    let dir = VmDir::at(host::vm_dirs().remove(0));
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build()?;
    let take = |_| runtime.block_on(async { take(dir.connect().await?).await });
    let _held = (taken..limit.most).map(take).collect::<Result<Vec<_>>>()?;
    let refused = node.run("a").sh("true")?;
    // ctr ends its message with the status code.
    let expected = format!("{limit}: failed precondition");
    assert!(refused.stderr.contains(&expected), "{refused:?}");
    Ok(())
}

/// Takes all that one shim can. A container still starts.
fn has_a_share_of_the_streams(node: &Node) -> Result<()> {
    let dir = VmDir::at(host::vm_dirs().remove(0));
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let mut held = Vec::new();
    let runtime = runtime.enable_all().build()?;
    let refusal = loop {
        match runtime.block_on(async { open_tunnel(dir.connect().await?, NEW).await }) {
            Ok(mut tunnel) => {
                runtime.block_on(frame::send(&mut tunnel, &StreamKind::Rpc))?;
                held.push(tunnel);
            }
            Err(refusal) => break refusal.to_string(),
        }
    };
    assert!(refusal.contains("the pod has its share"), "{refusal}");
    assert_eq!(held.len(), (STREAMS.most - 4).div_ceil(3));
    node.run("beside").sh("true")?.success()?;

    let supervisor = format!("/proc/{}/fd", node.vm()?.supervisor_pid);
    drop(held);
    squeezy_integration::eventually(|| {
        anyhow::ensure!(std::fs::read_dir(&supervisor)?.count() < 100 && node.vm()?.pods == 1);
        Ok(())
    })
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
    let mut neighbour = node.run("neighbour").workload_with_data()?;
    has_a_share_of_the_streams(&node)?;
    // The neighbour has its RPCs and its three standard streams.
    exhaust(&node, STREAMS, 4, async |stream| {
        let mut tunnel = open_tunnel(stream, RESUME).await?;
        frame::send(&mut tunnel, &StreamKind::Rpc).await?;
        Ok(tunnel)
    })?;
    squeezy_integration::eventually(|| {
        anyhow::ensure!(node.vm()?.pods == 1);
        Ok(())
    })?;
    let plan = VmDir::at(host::vm_dirs().remove(0)).identity()?.plan;
    exhaust(&node, PODS, 1, async |stream| {
        let lease = Connection::new(stream);
        lease.join("filler", &plan).await?;
        Ok(lease)
    })?;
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
