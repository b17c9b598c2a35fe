//! Does as it is told, in the guest. Each argument, and then each line of standard input,
//! is a command. Each gets one line in answer.

mod calls;
mod clock;
mod dns;
mod events;
mod files;
mod functions;
mod hoards;
mod i386;
mod locks;
mod memory;
mod patching;
mod peers;
mod physical;
mod pressure;
mod relay;
mod sockets;
mod sweep;

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Instant;

use memory::Region;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> Result<()> {
    let mut regions = Vec::new();
    for command in std::env::args().skip(1).map(Ok).chain(io::stdin().lines()) {
        let command = command?;
        let words: Vec<&str> = command.split_whitespace().collect();
        match run(&words, &mut regions) {
            Ok(answer) => println!("ok {answer}"),
            Err(error) => println!("error {command}: {error}"),
        }
    }
    Ok(())
}

fn run(words: &[&str], regions: &mut Vec<Region>) -> Result<String> {
    let mib = |word: &str| word.parse::<usize>().map(|mib| mib << 20);
    match words {
        // In 4 KiB pages or in huge ones. `share` lets others fault in between, as on a busy node.
        [
            verb @ ("touch" | "share" | "touch-huge" | "share-huge"),
            size,
        ] => {
            let mut region = Region::map(mib(size)?, verb.ends_with("-huge"))?;
            let start = Instant::now();
            region.fill(verb.starts_with("share"));
            regions.push(region);
            return Ok(start.elapsed().as_nanos().to_string());
        }
        ["touch-all", size] => {
            let mut region = Region::map(mib(size)?, false)?.dense();
            region.fill(false);
            regions.push(region);
        }
        ["map", size] => drop(Region::map(mib(size)?, false)?),
        ["touch-wiped-on-fork"] => {
            let mut region = Region::map(memory::PAGE, false)?.wiped_on_fork()?;
            region.fill(false);
            regions.push(region);
        }
        ["refill"] => regions.iter_mut().for_each(|region| region.fill(false)),
        ["scribble"] => regions.iter_mut().for_each(Region::scribble),
        ["free"] => drop(regions.pop()),
        ["ping"] => {}
        ["verify"] if regions.is_empty() => return Err("no memory has been touched".into()),
        ["verify"] if regions.iter().all(Region::is_intact) => {}
        ["verify"] => return Err("the data has changed".into()),
        ["verify-in-child"] => verify_in_child(regions)?,
        ["write", path, size] => files::write(path, mib(size)?)?,
        ["read", path] => files::read(path)?,
        ["scan", path] => return files::scan(path),
        ["empty-files", dir, count] => hoards::empty_files(dir, count.parse()?)?,
        ["socket-pairs", count] => hoards::socket_pairs(count.parse()?)?,
        ["segment", size] => hoards::segment(mib(size)?)?,
        ["pipes", count] => pressure::pipes(count.parse()?)?,
        ["burst", size] => pressure::burst(mib(size)?)?,
        ["rewrite", path, how, size, byte] => {
            pressure::rewrite(path, *how == "map", mib(size)?, byte.parse()?)?
        }
        ["count-as-i386", dir] => return Ok(i386::count_entries(dir)?.to_string()),
        ["set-xattr", path, name, value] => files::set_xattr(path, name, value)?,
        ["get-xattr", path, name] => return files::get_xattr(path, name),
        ["set-mode-by-acl", path, mode] => {
            files::set_mode_by_acl(path, u32::from_str_radix(mode, 8)?)?
        }
        ["cached", path] => return files::cached(path),
        ["tmpfile", dir, name] => files::through_tmpfile(dir, name)?,
        ["wrong-inodes", dir] => return files::wrong_inodes(dir),
        ["open-until-refused", path] => return Ok(files::open_until_refused(path)),
        ["many", verb, dir, count] => return files::many(verb, dir, count.parse()?),
        ["writers", dir, count] => files::ready_writers(dir, count.parse()?)?,
        ["let-write"] => files::let_write(),
        ["file", words @ ..] => return locks::run(words),
        ["events", words @ ..] => return events::run(words),
        ["socket", words @ ..] => return sockets::run(words),
        ["serve", port] => functions::serve(port.parse()?)?,
        ["work", seconds] => return Ok(functions::work(seconds.parse()?)),
        ["blocks"] => return physical::blocks(),
        ["extents"] => return physical::pod_extents(),
        ["audit"] => return physical::audit(),
        ["fork"] => fork(regions),
        ["bomb"] => return Ok(bomb().to_string()),
        ["bind"] => memory::bind_to_new_partition()?,
        ["exec", program, arguments @ ..] => {
            return Err(Command::new(program).args(arguments).exec().into());
        }
        ["euid"] => {
            return Ok(format!(
                "Effective uid: {}",
                rustix::process::geteuid().as_raw()
            ));
        }
        ["watch", dir] => return peers::watch(dir),
        ["unix-serve", path] => peers::unix_serve(path)?,
        ["unix-ask", path] => return peers::unix_ask(path),
        ["send-tagged", count] => peers::send_tagged(count.parse()?)?,
        ["queue", size] => peers::queue(mib(size)?)?,
        ["send-across-cpus", path] => peers::send_across_cpus(path)?,
        ["never-accept", port] => peers::never_accept(port.parse()?)?,
        ["hold-pipes"] => peers::hold_pipes()?,
        ["sniff"] => return peers::sniff(),
        ["group-listen", group] => return peers::group_listen(group.parse()?),
        ["send-to", address, word] => peers::send_to(address.parse()?, word)?,
        ["outer-links"] => return peers::outer_links(),
        ["relay", from, to] => relay::run(from.parse()?, to.parse()?)?,
        ["dns", how, server, name] => return dns::ask(*how == "tcp", server.parse()?, name),
        ["dns-serve", at, source] => dns::serve(at.parse()?, source)?,
        ["clock"] => return clock::read(),
        ["shift-clock", millis] => clock::shift(millis.parse()?)?,
        ["call", name, arguments @ ..] => return calls::by_name(name, arguments),
        ["open-cgroup", id] => return calls::open_cgroup(id.parse()?),
        ["real-time"] => return Ok(calls::go_real_time()),
        ["under-the-root"] => return calls::under_the_root(),
        ["patch-code", times] => patching::run(times.parse()?)?,
        ["threads", count] => {
            for _ in 0..count.parse()? {
                let thread = std::thread::Builder::new().stack_size(16 << 10);
                thread.spawn(|| std::thread::sleep(std::time::Duration::MAX))?;
            }
        }
        ["sweep", "calls"] => return sweep::calls(),
        ["sweep", "sockets"] => return sweep::sockets(),
        ["sweep", "files"] => return Ok(sweep::files()),
        ["pause"] => loop {
            std::thread::park();
        },
        _ => return Err("no such command".into()),
    }
    Ok(String::new())
}

/// Forks until it cannot, and returns how many times. The children stay.
fn bomb() -> usize {
    // SAFETY: this program has one thread.
    let forks = std::iter::repeat_with(|| unsafe { libc::fork() });
    let children = forks.take_while(|pid| *pid >= 0).inspect(|pid| {
        if *pid == 0 {
            std::thread::sleep(std::time::Duration::MAX);
        }
    });
    children.count()
}

/// Goes on in a child, which has copied every page. The parent waits, and exits with it.
fn fork(regions: &mut [Region]) {
    // SAFETY: this program has one thread.
    if unsafe { libc::fork() } != 0 {
        // SAFETY: a null pointer asks for no status.
        unsafe { libc::wait(std::ptr::null_mut()) };
        std::process::exit(0);
    }
    regions.iter_mut().for_each(|region| region.fill(false));
}

fn verify_in_child(regions: &[Region]) -> Result<()> {
    // SAFETY: this program has one thread.
    if unsafe { libc::fork() } == 0 {
        std::process::exit((!regions.iter().all(Region::is_intact)).into());
    }
    match rustix::process::wait(rustix::process::WaitOptions::empty())? {
        Some((_, status)) if status.exit_status() == Some(0) => Ok(()),
        _ => Err("the child's data has changed".into()),
    }
}
