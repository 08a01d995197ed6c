//! Figure 5 of "On Consistent Updates in Software Defined Networks": shortest paths before and after a
//! link fails, and how many other switches each write of the loop-free update waits for in turn.

use std::fmt::Write;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use routerd_controller::{Consistency, Options, Tables, Topology, plan};
use routerd_networks::Isp;

use crate::analysis::seconds;
use crate::report::Comparison;
use crate::{Settings, routerd_binary};

const FAILURES: usize = 10;
const INTACT: &str = "shortest-paths = {}";
/// Lengths of chains, and the percentage of writes that the paper's text puts within each.
const PAPER: [(usize, f64); 2] = [(1, 50.0), (3, 90.0)];

pub fn run(settings: &Settings) -> Result<Vec<Comparison>> {
    // For the minimal forest and for the tree: each ISP's name and chains.
    let mut chains = [Vec::new(), Vec::new()];
    for number in Isp::NUMBERS {
        let isp = Isp::read(&settings.isps, number)?;
        let topology = Topology::parse(Path::new("topology"), &topology(&isp)?)?;
        let tables = |text: &str| Tables::parse(Path::new("configuration"), text, &topology);
        let (old, mut lengths) = (tables(INTACT)?, [Vec::new(), Vec::new()]);
        for failure in failures(&isp) {
            let new = tables(&failure)?;
            for (lengths, tree) in lengths.iter_mut().zip([false, true]) {
                let options =
                    Options::new(Consistency::LoopFree { tree, drop_free: false }, &topology);
                lengths.extend(plan(&topology, &old, &new, &options)?.chain_lengths());
            }
        }
        for ((chains, lengths), name) in chains.iter_mut().zip(lengths).zip(["routerd", "tree"]) {
            chains.push((format!("{name}, AS {number}"), lengths));
        }
    }
    let mut all = Vec::new();
    for (chains, shape) in chains.iter().zip(["Minimal forest", "Simple tree"]) {
        for (most, paper) in PAPER {
            let share = |lengths: &[usize]| {
                100.0 * lengths.iter().filter(|&&it| it <= most).count() as f64
                    / lengths.len() as f64
            };
            let ours = chains.iter().map(|(name, lengths)| (&**name, vec![share(lengths)]));
            let rows = [("the paper, roughly", vec![paper])].into_iter().chain(ours).collect();
            all.push(Comparison::of(
                &format!("{shape}: writes that wait for at most {most} in turn"),
                "%",
                rows,
            ));
        }
    }
    for (chains, shape) in chains.iter().zip(["Minimal forest", "Simple tree"]) {
        let longest = chains.iter().map(|(name, lengths)| {
            (&**name, vec![lengths.iter().copied().max().unwrap_or(0) as f64])
        });
        all.push(Comparison::of(
            &format!("{shape}: the longest chain"),
            "writes",
            longest.collect(),
        ));
    }
    all.push(planning_time(settings)?);
    Ok(all)
}

/// Each router is a switch with a host and its prefix.
fn topology(isp: &Isp) -> Result<String> {
    let mut text = String::new();
    for n in 0..isp.routers {
        writeln!(
            text,
            "switch.s{n} = {{}}\nhost.h{n} = {{ ports = 's{n}:1', prefixes = '10.{}.{}.0/24' }}",
            n / 256,
            n % 256
        )?;
    }
    for ([one, other], weights) in &isp.links {
        writeln!(
            text,
            "[[link]]\nends = ['s{one}:{}', 's{other}:{}']\nweight = {weights:?}",
            other + 2,
            one + 2
        )?;
    }
    Ok(text)
}

fn failures(isp: &Isp) -> Vec<String> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let links = (0..FAILURES).map(|_| isp.links[random.random_range(0..isp.links.len())].0);
    links.map(|[one, other]| format!("shortest-paths.down = 's{one} s{other}'")).collect()
}

fn planning_time(settings: &Settings) -> Result<Comparison> {
    let (isp, folder) = (Isp::read(&settings.isps, 1239)?, tempfile::tempdir()?);
    let weights =
        isp.reweighted(0.2, 1).links.into_iter().zip(&isp.links).filter(|(new, old)| new != *old);
    let weights =
        weights.map(|(([one, other], [weight, _]), _)| format!("'s{one} s{other}' = {weight}\n"));
    let reweighted = format!("[shortest-paths.weights]\n{}", weights.collect::<String>());
    let files = [
        ("topology", topology(&isp)?),
        ("old", INTACT.into()),
        ("failed", failures(&isp).remove(0)),
        ("reweighted", reweighted),
    ];
    files.iter().try_for_each(|(name, text)| std::fs::write(folder.path().join(name), text))?;
    let time = |new: &str, kind: &str| {
        let mut command = Command::new(routerd_binary()?);
        seconds(
            command.current_dir(&folder).args([
                "update",
                "plan",
                "topology",
                "old",
                new,
                "--consistency",
                kind,
            ]),
            0,
        )
    };
    let comparison = Comparison::measure(
        "update plan for all 315 destinations of AS 1239",
        "s",
        settings.rounds,
        &mut [
            ("routerd, link failure", &mut || time("failed", "loop-free")),
            ("routerd, new weights", &mut || time("reweighted", "loop-free")),
            ("routerd, per-packet", &mut || time("failed", "per-packet")),
        ],
    )?;
    Ok(comparison.with_note(
        "The whole command, which also checks both configurations. A fifth of the weights are new.",
    ))
}
