//! A pod's network, files and exec, beside runc's.

use anyhow::{Result, ensure};
use squeezy_integration::host::PodNetwork;
use squeezy_integration::{Node, Session, http};

use crate::meter::{time, wait_for_listener};
use crate::report::{Report, Table, Target};

/// As the workload's `/bulk` is.
const MIB: usize = 32;

struct Pod<'a> {
    node: &'a Node,
    id: &'static str,
    network: PodNetwork,
    shell: Session,
}

impl<'a> Pod<'a> {
    fn start(node: &'a Node, on_runc: bool) -> Result<Self> {
        let id = if on_runc { "runc" } else { "Squeezy" };
        let network = PodNetwork::new(on_runc.into())?;
        let run = node.run(id).on_runc(on_runc).flags(&network.flags());
        let run = run.flags(&node.volume("volume", "rw")?);
        run.detach(&["workload", "serve 80"])?;
        wait_for_listener(network.address(80))?;
        let mut shell = Session::start(node.exec_command(id, &["workload"]))?;
        shell.ask("ping")?;
        Ok(Self {
            node,
            id,
            network,
            shell,
        })
    }
}

fn rate(millis: Result<f64>) -> Result<f64> {
    Ok(MIB as f64 * 1000.0 / millis?)
}

fn download(pod: &mut Pod, _: usize) -> Result<f64> {
    rate(time(|| {
        ensure!(http::get(pod.network.address(80), "/bulk")?.len() == MIB << 20);
        Ok(())
    }))
}

fn request(pod: &mut Pod, _: usize) -> Result<f64> {
    time(|| http::get(pod.network.address(80), "/ping"))
}

fn write(pod: &mut Pod, run: usize) -> Result<f64> {
    rate(time(|| {
        pod.shell
            .ask(&format!("write /volume/{}{run} {MIB}", pod.id))
    }))
}

fn read_volume(pod: &mut Pod, run: usize) -> Result<f64> {
    let file = format!("volume/new{}{run}", pod.id);
    std::fs::write(pod.node.path(&file), vec![1; MIB << 20])?;
    rate(time(|| pod.shell.ask(&format!("read /{file}"))))
}

/// The file is half the size.
fn read_image(pod: &mut Pod, _: usize) -> Result<f64> {
    rate(time(|| {
        (0..2).try_for_each(|_| pod.shell.ask("read /large").map(drop))
    }))
}

fn exec(pod: &mut Pod, _: usize) -> Result<f64> {
    time(|| pod.node.exec(pod.id, "true")?.success())
}

pub fn run(report: &mut Report) -> Result<()> {
    type Measure = fn(&mut Pod, usize) -> Result<f64>;
    let measures: [(_, _, _, usize, Measure); 6] = [
        ("download", "A download from a pod", "MiB/s", 5, download),
        (
            "request",
            "An HTTP request on a new connection",
            "ms",
            101,
            request,
        ),
        ("write", "Writing a file in a volume", "MiB/s", 5, write),
        (
            "read",
            "Reading a new file in a volume",
            "MiB/s",
            5,
            read_volume,
        ),
        (
            "read-image",
            "Reading a cached file of the image",
            "MiB/s",
            5,
            read_image,
        ),
        ("exec", "An exec, with ctr's own start", "ms", 9, exec),
    ];
    let node = Node::start()?;
    let mut pods = [Pod::start(&node, false)?, Pod::start(&node, true)?];
    let mut new_file = 0.0;
    for (name, title, unit, runs, measure) in measures {
        let mut table = Table::new(name, title, unit);
        let [ours, runc] = pods.each_mut().map(|pod| {
            let samples = (0..runs).map(|run| measure(pod, run));
            let samples = samples.collect::<Result<Vec<_>>>()?;
            table.add(pod.id, samples)
        });
        let (ours, runc) = (ours?, runc?);
        let target = if name == "download" {
            Target::AtLeast(0.5)
        } else {
            Target::None
        };
        table.judge("Squeezy over runc", ours / runc, target);
        table.add_headline("", ours, runc);
        match name {
            "read" => new_file = ours,
            "read-image" => table.judge(
                "a new file over this",
                new_file / ours,
                Target::AtLeast(0.5),
            ),
            _ => {}
        }
        report.add(table)?;
    }
    node.remove("runc")
}
