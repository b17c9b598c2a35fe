//! A volume that is stuck or huge hurts only its users.

use anyhow::{Result, ensure};
use rustix::process::{Resource, Rlimit, setrlimit};
use squeezy_integration::{Node, Session, blocked, eventually, on_host};

use crate::{Frozen, dir};

#[test]
fn more_writers_on_a_frozen_volume_than_the_queue_holds_stall_no_other_pod() -> Result<()> {
    let node = Node::start()?;
    let (cold, warm, image) = (dir(&node, "cold")?, dir(&node, "warm")?, node.path("image"));
    on_host(&format!(
        "mkfs.ext4 -q {image:?} 64M; mount -o loop {image:?} {cold:?}"
    ))?;
    let mut neighbour = node
        .run("neighbour")
        .mount(&warm, "/v", "rbind:rw")
        .workload()?;
    let mut writers = node
        .run("writers")
        .flags(&["--cap-add", "CAP_SYS_RESOURCE"])
        .mount(&cold, "/v", "rbind:rw")
        .workload()?;
    writers.ask("many create /v 1100")?;
    // Taking a lock writes the file's dirty pages, so this pod's lock will wait for the volume too.
    let mut mapper = node
        .run("mapper")
        .mount(&cold, "/v", "rbind:rw")
        .workload()?;
    mapper.ask("write /v/mapped 1")?;
    mapper.ask("file open /v/mapped rw")?;
    writers.ask("writers /v 1100")?;
    mapper.ask("file poke 1")?;

    let frozen = Frozen::new(cold.clone())?;
    writers.ask("let-write")?;
    // Background writeback may have cleaned the page since the first store.
    mapper.send("file poke 2")?;
    mapper.send("file try flock shared")?;
    let mut late = Session::start(node.exec_command("writers", &["touch", "/v/late"]))?;
    // Wait until each of those is stuck. A writer's thread sleeps on a futex until it may write.
    blocked::in_function(&node, "mapper", |name| !name.contains("pipe_read"))?;
    eventually(|| {
        let script = "grep -hv -e futex -e pipe_read -e '^0$' \
                      /proc/1/task/*/wchan /proc/$(pidof touch)/wchan | wc -l";
        let stuck = node.exec("writers", script)?.success()?;
        ensure!(stuck == "1101", "{stuck} are stuck");
        Ok(())
    })?;
    neighbour.ask("many create /v 50")?;
    let new = node.run("new").mount(&warm, "/v", "rbind:rw");
    assert_eq!(
        new.sh("echo here >/v/f; sync -f /v/f; cat /v/f")?
            .success()?,
        "here"
    );
    assert!(late.is_running()?);

    drop(frozen);
    mapper.answer()?;
    assert_eq!((late.wait()?, mapper.answer()?.as_str()), (0, "done"));
    eventually(|| {
        ensure!(on_host(&format!("cat {cold:?}/[0-9]* | tr -cd x | wc -c"))? == "1100");
        Ok(())
    })
}

#[test]
fn more_files_than_the_server_may_have_open_cost_a_neighbour_nothing() -> Result<()> {
    // containerd passes this limit on to the file servers.
    let limit = Some(1024);
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: limit,
            maximum: limit,
        },
    )?;
    let node = Node::start()?;
    let (huge, small) = (dir(&node, "huge")?, dir(&node, "small")?);
    on_host(&format!(
        "cd {huge:?}; for d in $(seq 30); do mkdir $d; (cd $d; touch $(seq 100)); done"
    ))?;
    let mut neighbour = node
        .run("neighbour")
        .mount(&small, "/v", "rbind:rw")
        .workload()?;
    let mut walker = node
        .run("walker")
        .mount(&huge, "/v", "rbind:rw")
        .workload()?;

    // Its working directory and its open file outlast the walk, though they have lost their names.
    let script =
        "cd /v/1; exec 3<>1; rm 1; mv /v/1 /v/moved; du -a /v | wc -l; echo >&3; ls | wc -l";
    assert_eq!(node.exec("walker", script)?.success()?, "3030\n99");
    neighbour.ask("many create /v 300")?;
    assert_eq!(walker.ask("open-until-refused /v/2/1")?, "ENFILE");
    neighbour.ask("many read /v 300")?;
    // The same goes for a pod that has the very same volume.
    let sharer = node.run("sharer").mount(&huge, "/v", "rbind:rw");
    sharer
        .sh("exec 3</v/2/1 4</v/2/2 5</v/2/3; ls /v/3")?
        .success()?;
    assert_eq!(
        node.run("new")
            .mount(&small, "/v", "rbind:ro")
            .sh("ls /v | wc -l")?
            .success()?,
        "300"
    );
    Ok(())
}
