//! How long `routerd check` and `routerd migrate plan` take on the maps of real ISPs.

use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use routerd_networks::{Isp, Sketch};

use crate::report::{Bound, Comparison};
use crate::{Settings, routerd_binary};

/// The share of links whose weights differ in a second plane.
const CHANGED: f64 = 0.2;

pub fn seconds(command: &mut Command, status: i32) -> Result<f64> {
    let (start, output) = (Instant::now(), command.output()?);
    ensure!(
        output.status.code() == Some(status),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(start.elapsed().as_secs_f64())
}

fn with_ospf(isp: &Isp) -> Sketch {
    let mut sketch = isp.sketch();
    isp.run(&mut sketch, "ospf.main", |_| String::new());
    sketch
}

fn measure(title: &str, rounds: u8, mut sample: impl FnMut() -> Result<f64>) -> Result<Comparison> {
    Comparison::measure(title, "s", rounds, &mut [("routerd", &mut sample)])
}

pub fn check(settings: &Settings) -> Result<Vec<Comparison>> {
    let (isp, routerd, mut all) = (Isp::read(&settings.isps, 1239)?, routerd_binary()?, Vec::new());
    for (what, instance, key, status) in [
        ("OSPF and EIGRP", "eigrp.main", "as", 0),
        ("two OSPF planes that loop", "ospf.next", "instance-id", 1),
    ] {
        let mut sketch = with_ospf(&isp);
        isp.reweighted(CHANGED, 1).run(&mut sketch, instance, |router| {
            format!("{key} = 1\ndistance = {}", [100, 120][router % 2])
        });
        let written = sketch.write()?;
        for failures in ["0", "1"] {
            let mut command = Command::new(&routerd);
            command.args(["check", "--failures", failures]).arg(&written.topology);
            let title = format!(
                "check --failures {failures} on AS 1239, {what}, each preferred by half the routers"
            );
            let limit = if failures == "0" { 10.0 } else { 60.0 };
            let times = measure(&title, settings.rounds, || seconds(&mut command, status))?;
            all.push(times.with_target("routerd", None, Bound::AtMost(limit)));
        }
    }
    Ok(all)
}

pub fn migrate(settings: &Settings) -> Result<Vec<Comparison>> {
    let (routerd, mut all) = (routerd_binary()?, Vec::new());
    for number in Isp::NUMBERS {
        let isp = Isp::read(&settings.isps, number)?;
        let (from, to) =
            (with_ospf(&isp).write()?, with_ospf(&isp.reweighted(CHANGED, 1)).write()?);
        let plan = || -> Result<(f64, usize)> {
            let (mut command, folder) = (Command::new(&routerd), to.folder.path().join("plan"));
            command
                .args(["migrate", "plan"])
                .args([&from.topology, &to.topology])
                .arg("--output")
                .arg(&folder);
            let outcome = (seconds(&mut command, 0)?, std::fs::read_dir(&folder)?.count() - 2);
            std::fs::remove_dir_all(folder)?;
            Ok(outcome)
        };
        let samples: Vec<_> = (0..settings.rounds).map(|_| plan()).collect::<Result<_>>()?;
        let title =
            format!("migrate plan on AS {number}: {} routers, {} steps", isp.routers, samples[0].1);
        all.push(Comparison::of(
            &title,
            "s",
            vec![("routerd", samples.iter().map(|it| it.0).collect())],
        ));
    }
    Ok(all)
}
