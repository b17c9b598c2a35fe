//! The host's Unix sockets in a volume.

use std::fs::{self, Permissions};
use std::io::{IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::SIGKILL;
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketAddrUnix, SocketType, UCred, sockopt,
};
use squeezy_integration::cri::Cri;
use squeezy_integration::{Node, Output, Session, TIMEOUT, eventually, host, on_host};

use crate::{IDLE, dir};

/// Binds a socket that any user may use, in place of whatever is at the path.
fn bind(path: &Path, kind: SocketType) -> Result<OwnedFd> {
    let _ = fs::remove_file(path);
    let socket = net::socket_with(AddressFamily::UNIX, kind, net::SocketFlags::CLOEXEC, None)?;
    net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    sockopt::set_socket_timeout(&socket, sockopt::Timeout::Recv, Some(TIMEOUT))?;
    sockopt::set_socket_passcred(&socket, true)?;
    if kind != SocketType::DGRAM {
        net::listen(&socket, 16)?;
    }
    Ok(socket)
}

fn accept(listener: &OwnedFd) -> Result<UnixStream> {
    let stream = UnixStream::from(net::accept_with(listener, net::SocketFlags::CLOEXEC)?);
    stream.set_read_timeout(Some(TIMEOUT))?;
    Ok(stream)
}

/// A message and its sender.
fn receive(socket: impl AsFd) -> Result<(String, UCred)> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmCredentials(1))];
    let (mut passed, mut bytes) = (RecvAncillaryBuffer::new(&mut space), [0; 256]);
    let data = &mut [IoSliceMut::new(&mut bytes)];
    let len = net::recvmsg(socket, data, &mut passed, RecvFlags::empty())?.bytes;
    let Some(RecvAncillaryMessage::ScmCredentials(sender)) = passed.drain().next() else {
        bail!("no sender");
    };
    Ok((String::from_utf8(bytes[..len].into())?, sender))
}

fn refusal(pod: &mut Session, command: &str) -> String {
    pod.ask(command).unwrap_err().to_string()
}

fn list(node: &Node, paths: &[&Path]) -> Result<()> {
    node.set_config(&format!("security.host_sockets = {paths:?}"))
}

#[test]
fn each_type_works_alone_or_in_a_directory_and_after_its_server_restarts() -> Result<()> {
    let node = Node::start()?;
    let (dir, alone) = (dir(&node, "v")?, node.path("alone.sock"));
    let within = crate::dir(&node, "v/a b")?.with_file_name("s.sock");
    list(&node, &[&dir, &alone])?;
    drop(bind(&alone, SocketType::STREAM)?);
    let run = node.run("a").mount(&dir, "/v", "rbind:ro");
    let mut pod = run.mount(&alone, "/alone", "bind:ro").workload()?;
    for (path, inside) in [(&within, "/v/s.sock"), (&alone, "/alone")] {
        for (kind, name) in [
            (SocketType::STREAM, "stream"),
            (SocketType::SEQPACKET, "packet"),
        ] {
            let (server, connect) = (bind(path, kind)?, format!("socket connect {name} {inside}"));
            pod.ask(&connect)?;
            let mut client = accept(&server)?;
            pod.ask("socket send question")?;
            pod.ask("socket shut")?;
            assert_eq!(receive(&client)?.0, "question");
            assert_eq!(client.read(&mut [0])?, 0);
            client.write_all(b"answer")?;
            drop((client, server));
            assert_eq!(
                [pod.ask("socket receive")?, pod.ask("socket receive")?],
                ["answer", ""]
            );
            assert!(refusal(&mut pod, &connect).contains("Connection refused"));
        }

        let server = bind(path, SocketType::DGRAM)?;
        let wrong = refusal(&mut pod, &format!("socket connect stream {inside}"));
        assert!(wrong.contains("wrong type"), "{wrong}");
        pod.ask(&format!("socket connect datagram {inside}"))?;
        pod.ask("socket send one")?;
        pod.ask(&format!("socket send-to {inside} two"))?;
        assert_eq!([receive(&server)?.0, receive(&server)?.0], ["one", "two"]);
        drop(server);
        let server = bind(path, SocketType::DGRAM)?;
        pod.ask("socket send three")?;
        assert_eq!(receive(&server)?.0, "three");
    }
    pod.finish()?;
    node.wait_until_empty()
}

#[test]
fn all_that_a_container_sends_arrives_though_it_exits_or_its_supervisor_dies() -> Result<()> {
    let node = Node::start()?;
    let dir = dir(&node, "v")?;
    list(&node, &[&dir])?;
    let (stream, log) = (
        bind(&dir.join("s"), SocketType::STREAM)?,
        bind(&dir.join("log"), SocketType::DGRAM)?,
    );
    let run = || node.run("a").mount(&dir, "/v", "rbind:rw");
    run()
        .sh("workload 'socket send-to /v/log last'")?
        .success()?;
    assert_eq!(receive(&log)?.0, "last");

    let mut pod = run().workload()?;
    pod.ask("socket connect stream /v/s")?;
    let (mut client, mut received, vm) = (accept(&stream)?, vec![0; 1 << 20], node.vm()?);
    pod.send("socket pour 8192")?;
    client.read_exact(&mut received)?;
    node.kill_supervisor(SIGKILL)?;
    std::thread::scope(|scope| {
        let finished = scope.spawn(move || pod.finish());
        client.read_to_end(&mut received)?;
        finished.join().unwrap()
    })?;
    assert!(received.iter().copied().eq((0..251).cycle().take(8 << 20)));
    node.wait_for_successor(&vm)?;
    node.wait_until_empty()
}

#[test]
fn a_close_crosses_at_once_and_leaves_nothing_behind() -> Result<()> {
    let node = Node::start()?;
    let dir = dir(&node, "v")?;
    list(&node, &[&dir])?;
    let (server, log) = (
        bind(&dir.join("s"), SocketType::STREAM)?,
        bind(&dir.join("log"), SocketType::DGRAM)?,
    );
    let mut pod = node.run("a").mount(&dir, "/v", "rbind:rw").workload()?;
    pod.ask("socket connect stream /v/s")?;
    pod.send("socket pour 8192")?;
    accept(&server)?.write_all(&[b'x'; 150 << 10])?;
    assert!(
        pod.answer()
            .unwrap_err()
            .to_string()
            .contains("Broken pipe")
    );
    assert_eq!(pod.ask("socket receive")?, "x".repeat(256));

    // This closes the last connection, which the server has not even accepted.
    pod.ask("socket connect stream /v/s")?;
    pod.ask("socket connect datagram /v/log")?;
    let client = accept(&server)?;
    eventually(|| {
        ensure!((&client).write(b"x").is_err());
        Ok(())
    })?;

    for uid in 2000..2040 {
        let mut exec = node.command(&[
            "task",
            "exec",
            "--exec-id",
            "user",
            "--user",
            &uid.to_string(),
        ]);
        exec.args([
            "a",
            "sh",
            "-c",
            "workload 'socket send-to /v/log x' </dev/null",
        ]);
        assert_eq!(Output::of(&exec, b"")?.success()?, "ok");
        assert_eq!(receive(&log)?.1.uid.as_raw(), uid);
    }
    Ok(())
}

#[test]
fn a_socket_that_is_not_listed_gives_an_error_and_a_log_line() -> Result<()> {
    let node = Node::start()?;
    let (dir, secret) = (dir(&node, "v")?, node.path("v/secret.sock"));
    let server = UnixListener::bind(&secret)?;
    drop(bind(&dir.join("stale.sock"), SocketType::STREAM)?);
    for listed in [&[][..], &[&*dir.join("secret"), &*dir.join("link")]] {
        list(&node, listed)?;
        let script = "ln -sf secret.sock /v/link; workload 'socket connect stream /v/link' \
                      'socket send-to /v/secret.sock x' 'socket connect stream /v/stale.sock'";
        let said = node
            .run("a")
            .mount(&dir, "/v", "rbind:rw")
            .sh(script)?
            .success()?;
        let causes = Vec::from_iter(said.lines().filter_map(|it| it.rsplit(' ').next()));
        assert_eq!(causes, ["13)", "13)", "111)"], "{said}");
    }
    node.logged(&["secret.sock", "[security] host_sockets"])?;
    assert!(node.logged(&["stale.sock"]).is_err());

    let alone = node.run("a").mount(&secret, "/s", "bind:rw").sh("true")?;
    assert!(
        alone.stderr.contains("[security] host_sockets"),
        "{alone:?}"
    );
    server.set_nonblocking(true)?;
    assert!(server.accept().is_err(), "the server has had a connection");
    Ok(())
}

#[test]
fn a_descriptor_cannot_be_passed_either_way() -> Result<()> {
    let node = Node::start()?;
    let dir = dir(&node, "v")?;
    list(&node, &[&dir])?;
    let _log = bind(&dir.join("log"), SocketType::DGRAM)?;
    let server = bind(&dir.join("s"), SocketType::STREAM)?;
    let mut pod = node.run("a").mount(&dir, "/v", "rbind:rw").workload()?;
    for connect in ["datagram /v/log", "stream /v/s"] {
        pod.ask(&format!("socket connect {connect}"))?;
        assert!(refusal(&mut pod, "socket pass").contains("not supported"));
    }
    let (client, fds) = (accept(&server)?, [server.as_fd()]);
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut passed = SendAncillaryBuffer::new(&mut space);
    passed.push(SendAncillaryMessage::ScmRights(&fds));
    net::sendmsg(
        &client,
        &[IoSlice::new(b"x")],
        &mut passed,
        SendFlags::empty(),
    )?;
    assert_eq!(pod.ask("socket receive")?, "");
    eventually(|| node.logged(&["has sent a descriptor"]))
}

/// As a CSI driver does, this binds the server's directory below the pod's.
#[test]
fn a_server_sees_the_containers_user_and_a_pid_in_its_pods_cgroup() -> Result<()> {
    let cri = Cri::start()?;
    let dir = dir(&cri.node, "agent")?;
    list(&cri.node, &[&dir])?;
    let server = bind(&dir.join("s"), SocketType::STREAM)?;
    let log = bind(&dir.join("log"), SocketType::DGRAM)?;
    let private = [("group", 77), ("other", 78)].map(|(name, gid)| {
        let server = bind(&dir.join(name), SocketType::STREAM).unwrap();
        chown(dir.join(name), Some(1), Some(gid)).unwrap();
        fs::set_permissions(dir.join(name), Permissions::from_mode(0o660)).unwrap();
        server
    });
    for handler in ["runc", "squeezy"] {
        let pod = cri.pod(handler).on(handler).run()?;
        let volume = pod.volume("csi", "agent")?;
        on_host(&format!("mount --bind {dir:?} {volume:?}"))?;
        let app = pod
            .container("app", IDLE)
            .mount_read_only(&volume, "/v")
            .as_user(1000);
        let app = app.security(|it| (it.supplemental_groups, it.no_new_privs) = (vec![77], true));
        let app = app.start()?;
        let mut shell = app.exec("exec workload", false)?;
        shell.send(
            0,
            b"socket send-to /v/log x\nsocket connect stream /v/s\nsocket send y\n",
        )?;
        let client = accept(&server)?;
        let peer = sockopt::socket_peercred(&client)?;
        assert_eq!([receive(&log)?.1, receive(&client)?.1], [peer; 2]);
        assert_eq!((peer.uid.as_raw(), peer.gid.as_raw()), (1000, 1000));
        let cgroups = fs::read_to_string(format!("/proc/{}/cgroup", peer.pid.as_raw_pid()))?;
        let own = cgroups
            .lines()
            .find(|it| it.contains(&app.id))
            .context(cgroups.clone())?;
        assert!(own.contains(&pod.cgroup().0), "{own}");

        let said =
            app.sh("workload 'socket connect stream /v/group' 'socket connect stream /v/other'")?;
        assert!(
            said.starts_with("ok") && said.ends_with("(os error 13)"),
            "{said}"
        );
        accept(&private[0])?;
        let root = pod.container("root", "workload 'socket connect stream /v/other'");
        assert_eq!(root.mount(&volume, "/v").output()?.trim(), "ok");
        assert!(
            sockopt::socket_peercred(accept(&private[1])?)?
                .uid
                .is_root()
        );
        drop(shell);
        pod.remove()?;
        on_host(&format!("umount {volume:?}"))?;
    }
    let is_dialer = |(_, command): &(i32, String)| command.starts_with("squeezy-dialer");
    assert!(!host::processes().iter().any(is_dialer));
    cri.node.wait_until_empty()
}

#[test]
fn a_socket_is_found_below_a_submount_and_through_the_containers_own_bind() -> Result<()> {
    let node = Node::start()?;
    let (dir, below) = (dir(&node, "v")?, dir(&node, "v/below")?);
    list(&node, &[&dir])?;
    on_host(&format!("mount -t tmpfs none {below:?}; mkdir {below:?}/d"))?;
    let server = bind(&below.join("d/log"), SocketType::DGRAM)?;
    let script = "touch /tmp/log; mount --bind /v/below/d/log /tmp/log
        workload 'socket send-to /v/below/d/log one' 'socket send-to /tmp/log two'";
    let run = node.run("a").auditable().mount(&dir, "/v", "rbind:rw");
    assert_eq!(run.sh(script)?.success()?, "ok \nok");
    assert_eq!([receive(&server)?.0, receive(&server)?.0], ["one", "two"]);
    Ok(())
}
