//! Idle containers sleep, and come to no harm.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use squeezy_integration::cri::Cri;
use squeezy_integration::host::{self, PodNetwork};
use squeezy_integration::vmm::{self, VmmKind};
use squeezy_integration::{
    ContainerStatus, Node, Output, Session, Size, eventually, http, on_host,
};
use squeezy_protocol::guest::CLEAR_SLEEP_VARIABLE;

use crate::{KILLED, while_the_host_is_short};

const ANNOTATION: &str = "io.containerd.squeezy.sleep";
const AFTER: &str = "io.containerd.squeezy.sleep-after";
const HEAP: Size = Size::mib(48);

/// Starts a container with a value of its own in every word of its heap.
fn holder(node: &Node, id: &str) -> Result<Session> {
    let mut holder = node.run(id).limit(Size::mib(64)).workload()?;
    holder.ask("touch-all 48").map(|_| holder)
}

/// Waits until the container's heap is on the disk, and its blocks are unplugged.
fn asleep(node: &Node, id: &str) -> Result<ContainerStatus> {
    eventually(|| {
        let it = node.container(id)?;
        let is_small = it.on_disk >= HEAP && it.plugged <= Size::mib(4);
        ensure!(it.is_asleep && is_small, "{it:?}");
        Ok(it)
    })
}

fn is_awake(node: &Node, id: &str) -> Result<bool> {
    let it = node.container(id)?;
    // A page of zeros needs no write.
    Ok(!it.is_asleep && it.on_disk < Size::mib(1))
}

/// The VMM's descriptor of the file that holds what sleeps.
fn sleep_file(node: &Node) -> Result<PathBuf> {
    let open = fs::read_dir(format!("/proc/{}/fd", node.vm()?.vmm_pid))?.flatten();
    let is_it = |fd: &PathBuf| fs::read_link(fd).is_ok_and(|to| to.starts_with(node.path("sleep")));
    open.map(|fd| fd.path()).find(is_it).context("no such file")
}

#[test]
fn a_server_sleeps_through_its_probes_and_keeps_its_connections() -> Result<()> {
    let (node, network) = (Node::with_sleep(4, "")?, PodNetwork::new(0)?);
    let script = "workload 'touch-all 48' 'serve 80' &
        httpd -p 81 -h /etc; while sleep 2; do echo >>/ticks; done";
    let run = node.run("web").flags(&network.flags());
    run.detach(&["sh", "-c", script])?;
    let probe = || http::get(network.address(80), "/ready");
    eventually(probe)?;
    let mut open = TcpStream::connect(network.address(81))?;
    let ticks = || {
        anyhow::Ok(
            node.exec("web", "wc -l </ticks")?
                .success()?
                .parse::<u32>()?,
        )
    };

    let probes = http::Answers::default();
    let paced = |_| {
        std::thread::sleep(Duration::from_secs(1));
        probes.count(probe())
    };
    http::under_load(paced, || {
        asleep(&node, "web")?;
        let before = ticks()?;
        probes.wait_for(5)?;
        eventually(|| {
            ensure!(ticks()? > before, "its timer has stopped");
            Ok(())
        })?;
        ensure!(node.container("web")?.on_disk >= HEAP);
        asleep(&node, "web").map(drop)
    })?;
    let mut answer = String::new();
    open.write_all(b"GET /group HTTP/1.0\r\n\r\n")?;
    open.read_to_string(&mut answer)?;
    assert!(answer.ends_with("user:x:1000:\n"), "{answer}");
    Ok(())
}

#[test]
fn every_byte_comes_back_after_a_fork_a_resize_and_a_supervisors_crash() -> Result<()> {
    let node = Node::with_sleep(1, "")?;
    let mut holder = holder(&node, "a")?;
    // The crash comes when the first pages are on their way.
    let file = sleep_file(&node)?;
    eventually(|| {
        ensure!(host::resident(&file)? > Size::ZERO);
        Ok(())
    })?;
    node.kill_supervisor(Signal::SIGKILL)?;
    asleep(&node, "a")?;
    holder.ask("verify-in-child")?;
    holder.ask("verify")?;

    asleep(&node, "a")?;
    node.tasks()?.set_limit("a", Size::mib(256))?;
    holder.ask("touch-all 16")?;
    holder.ask("verify")?;
    asleep(&node, "a")?;

    // Reads are large. So are writes, unless the VMM would overlook one that is cut short.
    let pages = "awk '$3 == \"vda\" { print ($6 > 16 * $4), ($10 > 8 * $8) }' /proc/diskstats";
    let expected = format!("1 {}", u8::from(vmm::kind() == VmmKind::Qemu));
    assert_eq!(node.exec("a", pages)?.success()?, expected);
    assert_eq!(holder.finish()?, 0);
    node.wait_until_empty()
}

#[test]
fn its_limit_is_as_it_was_and_a_kill_reads_nothing_back() -> Result<()> {
    let node = Node::with_sleep(1, "")?;
    let (mut greedy, mut killed) = (holder(&node, "greedy")?, holder(&node, "killed")?);
    let witness = node.run("witness").annotation(ANNOTATION, "false");
    witness.detach(&[])?;
    assert!(asleep(&node, "greedy")?.charged >= HEAP);
    let refused = node.tasks()?.set_limit("greedy", Size::mib(32));
    assert!(format!("{refused:?}").contains("is in use"), "{refused:?}");
    greedy.send("touch 24")?;
    assert_eq!(greedy.wait()?, KILLED);

    asleep(&node, "killed")?;
    let pages_read = || {
        let count = node.exec("witness", "sed -n 's/^pswpin //p' /proc/vmstat")?;
        anyhow::Ok(count.success()?.parse::<u64>()?)
    };
    let before = pages_read()?;
    node.kill("killed")?;
    assert_eq!(killed.wait()?, KILLED);
    // An exit looks at the thread's list of futexes.
    assert!(pages_read()? - before <= 4);
    eventually(|| {
        ensure!(host::resident(&sleep_file(&node)?)? <= Size::mib(8));
        Ok(())
    })
}

#[test]
fn a_full_or_failing_disk_keeps_it_awake() -> Result<()> {
    let node = Node::with_sleep(1, "")?;
    let filler = node.path("sleep/filler");
    on_host(&format!("fallocate --length 1700M {filler:?}"))?;
    let mut first = holder(&node, "first")?;
    eventually(|| node.logged(&["stays awake", "the host's disk is too full"]))?;
    assert!(is_awake(&node, "first")?);
    fs::remove_file(filler)?;
    asleep(&node, "first")?;

    // ext4 refuses each write to such a file, even through a descriptor that is open.
    let file = fs::File::open(sleep_file(&node)?)?;
    let flags = rustix::fs::ioctl_getflags(&file)?;
    rustix::fs::ioctl_setflags(&file, flags | rustix::fs::IFlags::IMMUTABLE)?;
    let mut second = holder(&node, "second")?;
    eventually(|| node.logged(&["stays awake", "container=second", "Input/output error"]))?;
    assert!(is_awake(&node, "second")?);
    first.ask("verify")?;
    second.ask("verify")?;
    rustix::fs::ioctl_setflags(&file, flags)?;
    asleep(&node, "second")?;
    second.ask("verify").map(drop)
}

#[test]
fn a_shortage_puts_idle_containers_to_sleep_early_and_no_busy_one() -> Result<()> {
    let node = Node::with_sleep(3600, "")?;
    let mut idle = holder(&node, "idle")?;
    let busy = ["workload", "touch-all 8", "work 600"];
    node.run("busy").detach(&busy)?;
    assert!(is_awake(&node, "idle")?);
    while_the_host_is_short(&node, || asleep(&node, "idle").map(drop))?;
    assert!(is_awake(&node, "busy")?);
    idle.ask("verify").map(drop)
}

#[test]
fn a_pod_stops_paying_unless_it_opts_out() -> Result<()> {
    let cri = Cri::start()?;
    cri.node.set_config(&cri.node.sleep_config(1)?)?;
    let annotated = |name: &str, value: &str| {
        let annotation = [(ANNOTATION.into(), value.into())];
        let pod = cri.pod(name).edit(|pod| pod.annotations.extend(annotation));
        pod.run()
    };
    let error = format!("{:?}", annotated("unclear", "no").err());
    assert!(error.contains("and must be"), "{error}");

    let pods = [annotated("awake", "false")?, cri.pod("sleeps").run()?];
    let script = "exec workload 'touch-all 48' 'segment 48' pause";
    let mut containers = Vec::new();
    for pod in &pods {
        containers.push(pod.container("app", script).start()?);
        containers[containers.len() - 1].wait_for_log("ok \nok")?;
    }
    eventually(|| {
        let usage = pods[1].cgroup().usage()?;
        ensure!(usage < Size::mib(12), "{usage}: {:?}", cri.node.vm());
        Ok(())
    })?;
    assert!(pods[0].cgroup().usage()? >= Size::mib(90));
    assert!(is_awake(&cri.node, &containers[0].id)?);
    assert_eq!(containers[1].sh("echo here")?, "here");
    Ok(())
}

#[test]
fn a_pod_chooses_its_time_where_its_pool_has_sleep() -> Result<()> {
    let node = Node::with_sleep(1, "")?;
    let start = |id, after| {
        let mut holder = node.run(id).annotation(AFTER, after).workload()?;
        holder.ask("touch-all 48").map(|_| holder)
    };
    // These two have been idle for longer than the third, which has its pool's time.
    let _idle = [
        start("later", "1h")?,
        start("never", "0")?,
        holder(&node, "usual")?,
    ];
    asleep(&node, "usual")?;
    assert!(is_awake(&node, "later")? && is_awake(&node, "never")?);

    let (config, directory) = ("vm.sleep_after_seconds = 3600", node.path("sleep"));
    let rest = "pools.other.vm.sleep_after_seconds = 0";
    node.set_config(&format!(
        "{config}\nvm.sleep_directory = {directory:?}\n{rest}"
    ))?;
    let _sooner = [holder(&node, "patient")?, start("sooner", "2s")?];
    asleep(&node, "sooner")?;
    assert!(is_awake(&node, "patient")?);

    let refused = node.run("unclear").annotation(AFTER, "soon").sh("true")?;
    assert!(refused.stderr.contains("sleep-after is"), "{refused:?}");
    node.import_image("other")?;
    let elsewhere = node.run("a").namespace("other").annotation(AFTER, "1");
    elsewhere.sh("true")?.success()?;
    node.logged(&["level=warn", "its pool has no sleep", "pool=other"])
}

#[test]
fn the_disk_gets_only_ciphertext_and_each_vm_has_its_own_key() -> Result<()> {
    const SECRET: &str = "a-secret-of-the-pod";
    // Returns whether the secret is in the sleep file, and the page that has swap's fixed header.
    let examine = |kernel_arguments: &str| {
        let node = Node::start()?;
        let edit = vmm::adding_kernel_arguments(kernel_arguments);
        let config = node.sleep_config(1)? + &vmm::wrapped(&edit)?;
        node.set_config(&(config + "vm.max_memory = '256Mi'"))?;
        let script = format!("kept=$(yes {SECRET} | head -c 2000000); echo full; read _");
        let mut pod = Session::start(node.run("a").command(&["sh", "-c", &script]))?;
        assert_eq!(pod.line()?, "full");
        eventually(|| {
            ensure!(node.container("a")?.on_disk >= Size::new(2_000_000));
            Ok(())
        })?;
        // The guest uses the CPU's instructions for it.
        node.exec("a", "grep xts-aes-aesni /proc/crypto")?
            .success()?;
        let (file, mut header) = (sleep_file(&node)?, [0; 4096]);
        fs::File::open(&file)?.read_exact(&mut header)?;
        let found = Output::of_script(&format!("tr -d '\\0' <{file:?} | grep -aq {SECRET}"))?;
        anyhow::Ok((found.code == 0, header))
    };
    let control = examine(&format!("{CLEAR_SLEEP_VARIABLE}=true"))?;
    assert!(control.0 && control.1.ends_with(b"SWAPSPACE2"));
    let (one, other) = (examine("")?, examine("")?);
    assert!(!one.0 && !other.0 && one.1 != other.1);
    Ok(())
}

#[test]
fn the_file_is_nameless_private_and_bounded_and_goes_with_the_vm() -> Result<()> {
    let node = Node::with_config("vm.sleep_after_seconds = 1\nvm.sleep_directory = '/run'")?;
    let refused = node.run("refused").sh("true")?;
    assert!(refused.stderr.contains("must be on a disk"), "{refused:?}");
    node.remove("refused")?;

    let config = "vm.max_memory = '256Mi'\nvm.idle_seconds = 0";
    node.set_config(&format!("{}{config}", node.sleep_config(1)?))?;
    let free = || anyhow::Ok(rustix::fs::statvfs(node.path("sleep"))?.f_bfree);
    let (before, mut holder) = (free()?, holder(&node, "a")?);
    asleep(&node, "a")?;
    let file = sleep_file(&node)?.metadata()?;
    let vmm = fs::metadata(format!("/proc/{}", node.vm()?.vmm_pid))?.uid();
    assert_eq!(
        (file.nlink(), file.mode() & 0o777, file.uid(), file.len()),
        (0, 0o600, vmm, 256 << 20)
    );
    assert!(vmm != 0 && free()? < before);
    let raw = "mknod /dev/vda b $(tr : ' ' </sys/block/vda/dev) && head -c 1 /dev/vda";
    let raw = node.exec("a", raw)?;
    assert!(raw.stderr.contains("not permitted"), "{raw:?}");

    assert_eq!(holder.finish()?, 0);
    eventually(|| {
        ensure!(free()? == before);
        Ok(())
    })
}
