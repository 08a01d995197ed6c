//! Looks at a node from outside while it is being measured.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::unistd::Pid;
use routerd_lab::Node;

pub const PATIENCE: Duration = Duration::from_secs(300);

/// Counting walks the kernel's whole trie, so it is done rarely until the end is near.
pub fn await_routes(node: &Node, before: usize, routes: usize) -> Result<Instant> {
    let start = Instant::now();
    while start.elapsed() < PATIENCE {
        let (now, added) = (Instant::now(), kernel_routes(node)?.saturating_sub(before));
        if added >= routes {
            return Ok(now);
        }
        let expected =
            start.elapsed().as_secs_f64() * (routes - added) as f64 / added.max(1) as f64;
        sleep(Duration::from_secs_f64(
            (expected / 2.0).clamp(0.02, 1.0).min(start.elapsed().as_secs_f64() / 8.0),
        ));
    }
    bail!("the table was not in the kernel after {PATIENCE:?}")
}

pub fn kernel_routes(node: &Node) -> Result<usize> {
    let statistics = node.enter(|| fs::read_to_string("/proc/thread-self/net/fib_triestat"))??;
    let prefixes = statistics.lines().find_map(|line| line.trim().strip_prefix("Prefixes:"));
    Ok(prefixes.context("no count of prefixes")?.trim().parse()?)
}

/// The folders in `/proc` of the node's processes, less the one that only holds its namespaces.
fn processes_in(node: &Node) -> Result<Vec<PathBuf>> {
    let namespace = node.enter(|| fs::metadata("/proc/thread-self/ns/net"))??.ino();
    let folders = fs::read_dir("/proc")?.flatten().map(|entry| entry.path());
    let is_inside = |process: &PathBuf| {
        fs::metadata(process.join("ns/net")).is_ok_and(|found| found.ino() == namespace)
            && fs::read_to_string(process.join("comm")).is_ok_and(|name| name.trim() != "sleep")
    };
    Ok(folders.filter(is_inside).collect())
}

/// The resident size of all the node's processes together, in MiB.
pub fn resident_in(node: &Node) -> Result<f64> {
    let size_of = |process: &PathBuf| {
        let status = fs::read_to_string(process.join("status"))?;
        let size = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
        Ok(size.context("no resident size")?.trim().parse::<f64>()? / 1024.0)
    };
    processes_in(node)?.iter().map(size_of).sum()
}

pub fn threads_in(node: &Node) -> Result<Vec<Pid>> {
    let mut threads = Vec::new();
    for process in processes_in(node)? {
        for thread in fs::read_dir(process.join("task"))? {
            threads.push(Pid::from_raw(thread?.file_name().to_string_lossy().parse()?));
        }
    }
    Ok(threads)
}

/// How long the node's threads have run.
pub fn processor_time_in(node: &Node) -> Result<Duration> {
    let time_of = |thread: &Pid| {
        let statistics = fs::read_to_string(format!("/proc/{thread}/schedstat"))?;
        Ok(Duration::from_nanos(statistics.split(' ').next().unwrap_or_default().parse()?))
    };
    threads_in(node)?.iter().map(time_of).sum()
}
