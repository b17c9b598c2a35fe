//! Work on many small files: on a scratch disk, and on virtio-fs now and in the last release.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use squeezy_integration::image::Image;
use squeezy_integration::{Node, Run, Session, on_host};

use crate::meter::time;
use crate::report::{Report, Table, Target, paired_ratio};

const IMAGE: &str = "example.test/git:latest";
const ROUNDS: usize = 5;

/// A name, a title, and a command that runs in the directory under test. They run in this order.
const TASKS: [(&str, &str, &str); 4] = [
    (
        "untar",
        "Unpacking 1,000 small files",
        "tar xf /dev/shm/tree.tar",
    ),
    ("remove", "Removing them", "rm -r tree"),
    (
        "clone",
        "A git clone of them",
        "git clone -q --template= /dev/shm/tree clone",
    ),
    (
        "append",
        "10,000 appends of 100 bytes",
        "workload 'many append . 10000' </dev/null | grep -q ^ok",
    ),
];

/// Makes 50 directories of 20 files, each of 2 to 3 KiB, as an archive and as a repository.
const SOURCES: &str = "cd /dev/shm; mkdir tree; cd tree
    for dir in $(seq 50); do mkdir $dir; done
    awk 'BEGIN { for (n = 0; n < 1000; n++) {
        file = (n % 50 + 1) \"/\" n; for (line = n; line < n + 600; line++) print line >file; close(file)
    } }'
    tar cf ../tree.tar -C .. tree; git init -q -b main --template=; git add .
    git -c user.name=test -c user.email=test@example.test commit -qm files; git repack -qad";

fn image() -> Result<Image> {
    let programs = "/usr/bin/git /usr/bin/git-upload-pack";
    let files = on_host(&format!(
        "echo {programs}; ldd /usr/bin/git | grep -o '/[^ ]*'"
    ))?;
    let image = Image::named(IMAGE).set("Env", ["PATH=/bin:/usr/bin"].into());
    Ok(image.copies(files.split_whitespace().map(PathBuf::from)))
}

/// A shell in a container that has the sources, and a volume at `/v`.
struct Shell(Session);

impl Shell {
    fn start(node: &Node, id: &str, adapt: impl FnOnce(Run) -> Run) -> Result<Self> {
        std::fs::create_dir(node.path(id))?;
        let run = adapt(node.run(id))
            .image(IMAGE)
            .mount(node.path(id), "/v", "rbind:rw");
        let mut shell = Self(Session::start(run.flags(&["--rm"]).command(&["sh", "-e"]))?);
        shell.run(SOURCES).map(|()| shell)
    }

    fn run(&mut self, script: &str) -> Result<()> {
        self.0.ask(&format!("{script}; echo ok")).map(drop)
    }

    /// The requests that its VM has sent to the host. The last release does not count them.
    fn requests(&mut self) -> Result<f64> {
        let sum = "cat /sys/fs/virtiofs/*/requests 2>/dev/null | awk '{ n += $1 } END { print \"ok\", n + 0 }'";
        Ok(self.0.ask(sum)?.parse()?)
    }
}

/// Where the work is done, and its milliseconds and requests for each task.
struct Place {
    label: &'static str,
    shell: usize,
    dir: &'static str,
    times: [Vec<f64>; TASKS.len()],
    requests: [Vec<f64>; TASKS.len()],
}

impl Place {
    fn measure(&mut self, shell: &mut Shell) -> Result<()> {
        shell.run(&format!("mkdir {0}/work; cd {0}/work", self.dir))?;
        for (task, (_, _, command)) in TASKS.iter().enumerate() {
            let before = shell.requests()?;
            self.times[task].push(time(|| shell.run(command))?);
            self.requests[task].push(shell.requests()? - before);
            // The files are then on the disk, as they would be by the time that they are removed.
            shell.run("sync -f .")?;
        }
        shell.run("cd ..; rm -r work; sync -f .")
    }
}

pub fn run(report: &mut Report) -> Result<()> {
    let node = Node::start()?;
    node.import(&image()?, "default")?;
    // That annotation is what marks a container as CRI's.
    let mut shells = vec![
        Shell::start(&node, "disk", |run| {
            run.annotation("io.kubernetes.cri.sandbox-id", "disk")
        })?,
        Shell::start(&node, "snapshot", |run| run)?,
    ];
    let mut places = vec![
        ("the guest's tmpfs", 0, "/dev/shm"),
        ("a scratch disk", 0, "/tmp"),
        ("the snapshot", 1, "/tmp"),
        ("a volume", 1, "/v"),
    ];
    if let Some(shim) = crate::release::shim(&node)? {
        shells.push(Shell::start(&node, "old", |run| run.with_shim(&shim))?);
        places.extend([
            ("the snapshot, last release", 2, "/tmp"),
            ("a volume, last release", 2, "/v"),
        ]);
    }
    let mut places = Vec::from_iter(places.into_iter().map(|(label, shell, dir)| Place {
        label,
        shell,
        dir,
        times: Default::default(),
        requests: Default::default(),
    }));
    for _ in 0..ROUNDS {
        for place in &mut places {
            place.measure(&mut shells[place.shell])?;
        }
    }

    for (task, (name, title, _)) in TASKS.into_iter().enumerate() {
        let mut table = Table::new(name, title, "ms");
        for place in &places {
            table.add(place.label, place.times[task].iter().copied())?;
        }
        let ratio = |one: usize, other: usize| {
            paired_ratio(&places[one].times[task], &places[other].times[task])
        };
        table.judge(
            "a scratch disk over tmpfs",
            ratio(1, 0),
            Target::AtMost(5.0),
        );
        if places.len() > 4 {
            table.judge(
                "the snapshot, last release over now",
                ratio(4, 2),
                Target::AtLeast(2.0),
            );
            table.judge(
                "a volume, last release over now",
                ratio(5, 3),
                Target::AtLeast(2.0),
            );
        }
        report.add(table)?;

        let mut table = Table::new(format!("{name}-requests"), title, "requests");
        for place in &places[1..4] {
            table.add(place.label, place.requests[task].iter().copied())?;
        }
        report.add(table)?;
    }
    for mut shell in shells {
        ensure!(shell.0.finish()? == 0);
    }
    Ok(())
}
