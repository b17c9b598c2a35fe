//! An agent that sends nonsense. It may ruin its own VM, and nothing else.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use squeezy_integration::cri::Cri;
use squeezy_integration::{
    Containerd, Installed, Node, Run, Session, Size, built, eventually, host, logs, on_host,
};

const POOL: &str = "io.containerd.squeezy.pool";

/// The next VM to boot has the fake agent.
fn replace_agent(installed: &Installed, node: &Node, mode: &str) -> Result<()> {
    let (agent, initrd) = (
        built("guest/fake-agent")?,
        installed.path("share/squeezy/initrd.cpio"),
    );
    on_host(&format!(
        "cd {:?}; cp {agent:?} init; echo {mode} >mode
         printf 'init\\nmode\\n' | cpio -o -H newc >{initrd:?}",
        node.path("")
    ))
    .map(drop)
}

fn with_agent<'a>(installed: &Installed, node: &'a Node, mode: &str) -> Result<Run<'a>> {
    replace_agent(installed, node, mode)?;
    Ok(node.run(mode).annotation(POOL, mode).limit(Size::mib(64)))
}

#[test]
fn nonsense_gets_a_short_clean_error() -> Result<()> {
    let installed = Installed::new()?;
    let node = installed.node("")?;
    let mut neighbour = node.run("neighbour").workload_with_data()?;
    for (mode, cause) in [
        ("misgreets", "did not greet"),
        ("garbles-port", "the agent's port failed"),
        ("garbles-sessions", "open a stream to the guest"),
        ("garbles-frames", "over the limit"),
        ("rants", "forged line"),
        ("hangs", "the agent did not answer"),
    ] {
        // Any other VM with so short a timeout could fail for want of CPU, and give the wrong cause.
        if mode == "hangs" {
            node.set_config("vm.timeout_seconds = 8")?;
        }
        let said = with_agent(&installed, &node, mode)?.sh("true")?.stderr;
        assert!(said.contains(cause), "{mode}: {said}");
        assert!(
            said.len() < 5000 && !said.trim_end().contains(char::is_control),
            "{mode}"
        );
        // A supervisor's panic goes to its VM's log, and not to containerd's.
        let log = logs::supervisor(&format!("default:{mode}"))? + &node.log();
        assert!(
            !log.contains("panicked") && !log.contains("\nforged"),
            "{log}"
        );
    }
    neighbour.ask("verify").map(drop)
}

/// This agent never removes a pod either.
#[test]
fn a_removal_that_fails_in_the_guest_fails_for_the_client_and_keeps_no_vm() -> Result<()> {
    let installed = Installed::new()?;
    let node = installed.node("vm.idle_seconds = 0")?;
    with_agent(&installed, &node, "keeps")?.create(&["true"])?;
    node.tasks()?.create("keeps", &node.path("log"))?;
    node.tasks()?.wait("keeps")?;

    let said = node
        .ctr(&["task", "delete", "keeps"])
        .unwrap_err()
        .to_string();
    assert!(
        said.contains("remove the container from the guest") && said.contains("it is busy"),
        "{said}"
    );
    node.container("keeps")?;
    node.ctr(&["task", "metrics", "keeps"])?;
    node.ctr(&["task", "delete", "keeps"])?;
    node.wait_until_gone()
}

#[test]
fn lies_and_floods_are_bounded() -> Result<()> {
    let installed = Installed::new()?;
    let node = installed.node("")?;
    let mut events = Session::start(node.command(&["events"]))?;
    let start = Instant::now();
    with_agent(&installed, &node, "lies")?.detach(&[])?;

    node.tasks()?.set_limit("lies", Size::mib(32)).unwrap_err();
    assert_eq!(node.vm()?.granted, Size::mib(3 * 64 + 16));
    let kinds = node.vm()?.kinds;
    assert!(kinds.anonymous < Size::mib(256) && kinds.cache == Size::ZERO);
    // Stats have a short deadline, which a VM that is busy flooding can miss.
    let metrics = eventually(|| node.ctr(&["task", "metrics", "--format", "json", "lies"]))?;
    assert!(metrics.len() < 5000);
    assert_eq!(node.ctr(&["task", "ps", "lies"])?.lines().count(), 1 + 512);
    let console = host::vm_dirs()[0].join("console.log");
    let mut sizes = vec![0];
    // Until the log has been cut.
    while sizes.is_sorted() {
        assert!(start.elapsed() < squeezy_integration::TIMEOUT, "{sizes:?}");
        std::thread::sleep(Duration::from_millis(100));
        sizes.push(console.metadata()?.len());
    }
    assert!(sizes.iter().all(|size| *size <= 256 << 10));

    host::stop(&host::vm_dirs()[0]);
    let most = start.elapsed().as_millis() / 100;
    let mut ooms = 0;
    while !events
        .line()
        .inspect(|line| ooms += u128::from(line.contains("/tasks/oom")))?
        .contains("/tasks/exit")
    {}
    assert!((1..=most).contains(&ooms), "{ooms} of at most {most}");
    node.remove("lies")?;
    node.wait_until_gone()
}

#[test]
fn false_plugs_are_charged_to_the_liar_and_within_its_limit() -> Result<()> {
    let installed = Installed::new()?;
    let cri = Cri::new(Containerd {
        prefix: Some(installed.path("")),
        ..Containerd::default()
    })?;
    let neighbour = cri.pod("neighbour").run()?;
    let witness = neighbour.container("app", "exec sleep 999").start()?;

    replace_agent(&installed, &cri.node, "overcharges")?;
    let liar = cri.pod("liar").in_namespace("other");
    let liar = liar.limit(Size::mib(64))?.run()?;
    liar.container("app", "true").start()?;
    eventually(|| {
        ensure!(liar.cgroup().usage()? > Size::mib(56));
        Ok(())
    })?;
    witness.sh("sleep 2")?;
    assert!(neighbour.cgroup().usage()? < Size::mib(12));
    assert!(!cri.node.log().contains("payer"), "{}", cri.node.log());

    host::vm_dirs().iter().for_each(|dir| host::stop(dir));
    eventually(|| {
        ensure!(liar.cgroup().usage()? < Size::mib(8));
        Ok(())
    })
}
