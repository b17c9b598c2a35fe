//! What the VM's processes may do, and who may reach them.

use std::fs;
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result};
use squeezy_integration::vmm::{self, VmmKind};
use squeezy_integration::{Node, Output, host, on_host};

fn status(pid: impl std::fmt::Display, key: &str) -> Result<String> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let value = status.lines().find_map(|line| line.strip_prefix(key));
    Ok(value
        .context("no such key")?
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" "))
}

fn shares_ours(pid: impl std::fmt::Display, namespace: &str) -> Result<bool> {
    let of = |pid: String| fs::read_link(format!("/proc/{pid}/ns/{namespace}"));
    Ok(of(pid.to_string())? == of("self".into())?)
}

#[test]
fn the_vmm_and_the_file_servers_are_confined_and_the_state_is_roots() -> Result<()> {
    let node = Node::start()?;
    node.run("a").detach(&[])?;
    node.run("b")
        .annotation("io.containerd.squeezy.pool", "b")
        .detach(&[])?;
    let mut users = Vec::new();
    for vm in node.vms()? {
        let pid = vm.vmm_pid;
        for key in ["Uid:", "Gid:"] {
            assert!(!status(pid, key)?.split(' ').any(|id| id == "0"));
        }
        assert_eq!(u64::from_str_radix(&status(pid, "CapPrm:")?, 16)?, 0);
        assert_eq!(status(pid, "NoNewPrivs:")?, "1");
        for thread in procfs::process::Process::new(pid.try_into()?)?.tasks()? {
            let id = thread?.tid;
            // Cloud Hypervisor's first thread only waits for the others, and has no filter.
            let is_idle = vmm::kind() == VmmKind::CloudHypervisor && id.cast_unsigned() == pid;
            let (name, filter) = (status(id, "Name:")?, status(id, "Seccomp:")?);
            assert!(is_idle || filter == "2", "{name}");
        }
        assert!(!shares_ours(pid, "net")? && !shares_ours(pid, "mnt")?);
        assert_eq!(fs::read_dir(format!("/proc/{pid}/root"))?.count(), 0);
        let mounts = fs::read_to_string(format!("/proc/{pid}/mounts"))?;
        assert!(
            mounts.lines().count() == 1 && mounts.contains(" / tmpfs ro,"),
            "{mounts}"
        );
        users.push(status(pid, "Uid:")?);
    }
    assert_ne!(users[0], users[1]);

    let servers = host::squeezy_processes().into_iter();
    let servers = servers.filter(|(pid, command)| {
        command.contains("--shared-dir") && !shares_ours(pid, "pid").unwrap()
    });
    let servers: Vec<_> = servers.collect();
    assert_eq!(servers.len(), 4);
    for (pid, _) in servers {
        assert_eq!(status(pid, "Seccomp:")?, "2");
        assert!(!shares_ours(pid, "net")? && !shares_ours(pid, "mnt")?);
        assert!(!fs::exists(format!("/proc/{pid}/root/etc"))?);
    }

    for dir in host::vm_dirs().into_iter().chain(["/run/squeezy".into()]) {
        let metadata = dir.metadata()?;
        assert_eq!((metadata.uid(), metadata.mode() & 0o777), (0, 0o700));
        let script = format!("setpriv --reuid 65534 stat {dir:?}/supervisor.sock");
        let refused = Output::of_script(&script)?;
        assert!(refused.stderr.contains("Permission denied"), "{refused:?}");
    }
    Ok(())
}

/// A test cannot make the VMM swap its file. So it changes the record of which file that is.
#[test]
fn a_vmm_that_has_another_file_in_the_place_of_its_memory_is_ended() -> Result<()> {
    let node = Node::start()?;
    let mut workload = node.run("a").workload()?;
    let (vm, record) = (node.vm()?, host::vm_dirs()[0].join("processes.json"));
    let mut launched: serde_json::Value = serde_json::from_slice(&fs::read(&record)?)?;
    let inode = &mut launched["files"]["partitions"]["inode"];
    assert_eq!(*inode, vm.partitions_file.metadata()?.ino());
    *inode = 0.into();
    fs::write(record, launched.to_string())?;

    host::signal(vm.supervisor_pid, nix::sys::signal::Signal::SIGKILL)?;
    let said = workload.line()?;
    assert!(said.contains("the VMM no longer has its file"), "{said}");
    assert_eq!(workload.wait()?, 255);
    node.wait_until_gone()
}

#[test]
fn a_users_text_reaches_no_option_or_path() -> Result<()> {
    let node = Node::start()?;
    let text = "../x,file=INJECTED -device \"y\"\nlowerdir=:";
    let source = node.path(&text.replace('/', ""));
    fs::create_dir(&source)?;
    fs::write(source.join("file"), "found")?;
    let run = node
        .run("INJECTED")
        .annotation("io.containerd.squeezy.pool", "INJECTED");
    run.create(&["sh", "-c", "cat /*INJECTED*/file; exec sleep 999"])?;
    node.tasks()?.edit_spec("INJECTED", |spec| {
        let mount = serde_json::json!({"type": "bind", "source": source, "destination": format!("/{}", &text[3..]), "options": ["rbind"]});
        spec["mounts"].as_array_mut().unwrap().push(mount);
        for key in ["io.containerd.squeezy.pool", "io.containerd.squeezy.qemu", "io.containerd.squeezy.kernel"] {
            spec["annotations"][key] = text.into();
        }
    })?;
    node.tasks()?.create("INJECTED", &node.path("log"))?;
    node.tasks()?.start("INJECTED")?;
    squeezy_integration::eventually(|| on_host(&format!("grep found {:?}", node.path("log"))))?;

    for (_, command) in host::squeezy_processes() {
        assert!(
            command.contains("-namespace") || !command.contains("INJECTED"),
            "{command}"
        );
    }
    on_host("! find /run/squeezy /sys/fs/cgroup | grep INJECTED")?;
    // Each line of the log has the pool's name, whose newline has not begun a line of its own.
    let log = on_host("cat /run/squeezy/vms/*/supervisor.log")?;
    let is_whole = |line: &str| line.starts_with("time=") && line.contains("lowerdir=:");
    assert!(
        log.lines().count() > 1 && log.lines().all(is_whole),
        "{log}"
    );
    Ok(())
}
