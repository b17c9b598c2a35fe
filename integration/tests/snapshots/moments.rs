//! When a snapshot is taken.

use anyhow::Result;
use squeezy_integration::host::PodNetwork;
use squeezy_integration::{Node, SNAPSHOT, SNAPSHOT_AT, eventually, http};

use crate::{STARTED, pod, restored, server, start};

#[test]
fn requests_wait_until_the_snapshot_has_been_taken() -> Result<()> {
    let cri = start()?;
    let pods = [pod(&cri, "one")?, pod(&cri, "two")?];
    let set_up = "mkdir /etc/cgi-bin; cd /etc/cgi-bin; touch /requests
        printf '#!/bin/sh\\necho >>/requests; echo -e \"Content-Type: a/b\\r\\n\\r\"' >count; chmod +x count";
    let address = (pods[0].addresses()?[0], 80).into();
    server(&pods[0], set_up).start()?;
    eventually(|| http::get(address, "/cgi-bin/count"))?;
    let count = |_| http::get(address, "/cgi-bin/count");
    http::under_load(count, || cri.node.wait_for_snapshots(1))?;
    assert_eq!(
        restored(server(&pods[1], set_up))?.sh("wc -l </requests")?,
        "0"
    );
    Ok(())
}

/// Outside Kubernetes, as with nerdctl.
#[test]
fn a_program_chooses_its_moment_and_learns_of_a_restore() -> Result<()> {
    let node = Node::start()?;
    node.set_config(&node.snapshots_config())?;
    let script = format!(
        "echo {STARTED}; born=$(cat /proc/sys/kernel/random/uuid); echo $born >/born; rm /large
         read -r how </dev/checkpoint; [ $(cat /born) = $born ] && [ ! -e /large ] &&
         echo $how $(cat /dev/checkpoint) $born $(cat /proc/sys/kernel/random/uuid)"
    );
    let run = |id: &str, flags: &[&str]| {
        let run = node
            .run(id)
            .annotation(SNAPSHOT, id)
            .flags(flags)
            .flags(&["--rm"]);
        let run = run
            .annotation(SNAPSHOT_AT, "program")
            .command(&["sh", "-c", &script]);
        let mut session = squeezy_integration::Session::start(run)?;
        let mut line = session.line()?;
        let is_cold = line == STARTED;
        if is_cold {
            line = session.line()?;
        }
        anyhow::Ok((is_cold, Vec::from_iter(line.split(' ').map(String::from))))
    };
    let (first, replica) = (run("one", &[])?, run("two", &[])?);
    assert!(first.0 && first.1[..2] == ["cold", "cold"], "{first:?}");
    assert!(
        !replica.0 && replica.1[..2] == ["restored", "restored"],
        "{replica:?}"
    );
    assert!(replica.1[2] == first.1[2] && replica.1[3] != first.1[3]);

    let unsupported = run("three", &["--cap-add", "CAP_SYS_ADMIN"])?;
    assert!(
        unsupported.0 && unsupported.1[0] == "cold",
        "{unsupported:?}"
    );
    let misread = node.run("four").annotation(SNAPSHOT, "no").sh("true")?;
    assert!(
        misread.stderr.contains("\"no\", and must be"),
        "{misread:?}"
    );
    assert_eq!(node.snapshots()?.len(), 1);
    Ok(())
}

#[test]
fn a_server_that_is_never_idle_still_gets_its_requests() -> Result<()> {
    let (node, network) = (Node::start()?, PodNetwork::new(0)?);
    node.set_config(&node.snapshots_config())?;
    let run = node
        .run("busy")
        .annotation(SNAPSHOT, "busy")
        .flags(&network.flags());
    run.detach(&[
        "sh",
        "-c",
        "httpd -h /etc; until [ -e /rest ]; do :; done; exec sleep 999",
    ])?;
    eventually(|| http::get(network.address(80), "/passwd"))?;
    assert!(node.snapshots()?.is_empty());
    node.exec("busy", "touch /rest")?.success()?;
    node.wait_for_snapshots(1)
}
