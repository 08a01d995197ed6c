//! From a daemon's start to its last static route in the kernel.

use std::net::{IpAddr, Ipv4Addr};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use nix::libc;
use routerd_lab::{Lab, testing};
use routerd_netlink::{Batch, Socket};

use crate::Settings;
use crate::prefixes::{Prefixes, list};
use crate::probe::{await_routes, kernel_routes, resident_in};
use crate::report::{Bound, Comparison, TENTH, in_pairs};

const GATEWAY: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
/// No daemon starts by itself here, so that its start can be timed.
const TOPOLOGY: &str = "
name: table-load
topology:
  defaults: { kind: linux }
  nodes:
    router: { binds: ['load:/etc/load'] }
    peer: {}
  links:
    - { endpoints: ['router:eth1', 'peer:eth1'], ipv4: [192.0.2.1/24, 192.0.2.2/24] }
";
const ROUTERD: &[&str] = &["routerd", "run", "-c", "/etc/load/routerd.toml"];
const BIRD: &[&str] = &["bird", "-f", "-c", "/etc/load/bird.conf", "-s", "/run/bird.sock"];

pub fn run(settings: &Settings, prefixes: &Prefixes) -> Result<Vec<Comparison>> {
    let (table, tenth) = (&prefixes.ipv4, prefixes.tenth());
    let statics: String =
        table.iter().map(|prefix| format!("route {prefix} via {GATEWAY};\n")).collect();
    let bird = format!(
        "router id 192.0.2.1; protocol device {{}} protocol kernel {{ ipv4 {{ export all; }}; }}\n\
         protocol static {{ ipv4;\n{statics}}}"
    );
    let routerd = format!("[[static]]\nprefix-file = 'table.txt'\nvia = '{GATEWAY}'");
    let lab_with = |table: &[IpNet]| {
        let list = list(table);
        let files = [
            ("load/table.txt", &*list),
            ("load/bird.conf", &bird),
            ("load/routerd.toml", &routerd),
        ];
        testing::start_lab(crate::routerd_binary()?, TOPOLOGY, &files)
    };
    let names = ["netlink floor", "BIRD", "routerd", TENTH, "floor, a tenth"];
    let [times, mut sizes] = in_pairs(settings.rounds, &names, |place| match place {
        0 => Ok([floor(&lab_with(table)?, table)?.as_secs_f64(), 0.0]),
        1 => load(&lab_with(table)?, BIRD, table.len()),
        2 => load(&lab_with(table)?, ROUTERD, table.len()),
        3 => load(&lab_with(&tenth)?, ROUTERD, tenth.len()),
        _ => Ok([floor(&lab_with(&tenth)?, &tenth)?.as_secs_f64(), 0.0]),
    })?;
    sizes.retain(|(name, _)| !name.contains("floor"));
    Ok(vec![
        Comparison::of("Loading the IPv4 table into the kernel", "s", times)
            .with_target("routerd", Some("netlink floor"), Bound::AtMost(1.25))
            .with_growth_target()
            .with_note(
                "The floor sends requests that were encoded beforehand, and does nothing else.",
            ),
        Comparison::of("Memory with the IPv4 table loaded", "MiB", sizes)
            .with_target("routerd", Some("BIRD"), Bound::AtMost(0.5))
            .with_growth_target()
            .with_note("Resident size, added up over all of a daemon's processes."),
    ])
}

fn floor(lab: &Lab, table: &[IpNet]) -> Result<Duration> {
    let mut batch = Batch::default();
    for prefix in table {
        let IpAddr::V4(destination) = prefix.addr() else { bail!("{prefix} is not IPv4") };
        let (family, length) = (libc::AF_INET as u8, prefix.prefix_len());
        let header = [
            family,
            length,
            0,
            0,
            libc::RT_TABLE_MAIN,
            libc::RTPROT_STATIC,
            0,
            libc::RTN_UNICAST,
            0,
            0,
            0,
            0,
        ];
        batch.begin(libc::RTM_NEWROUTE, (libc::NLM_F_CREATE | libc::NLM_F_EXCL) as u16, &header);
        batch.attribute(libc::RTA_DST, &destination.octets());
        batch.attribute(libc::RTA_GATEWAY, &GATEWAY.octets());
    }
    let mut socket = lab["router"].enter(Socket::open)??;
    let start = Instant::now();
    let refusals = socket.execute(&mut batch)?;
    ensure!(refusals.is_empty(), "the kernel refused {} routes", refusals.len());
    Ok(start.elapsed())
}

/// The time in seconds, and the memory in MiB.
fn load(lab: &Lab, daemon: &[&str], routes: usize) -> Result<[f64; 2]> {
    let node = &lab["router"];
    let before = kernel_routes(node)?;
    let start = Instant::now();
    let mut process = node.command(daemon[0]).args(&daemon[1..]).stderr(Stdio::null()).spawn()?;
    let outcome = await_routes(node, before, routes)
        .and_then(|end| Ok([(end - start).as_secs_f64(), resident_in(node)?]));
    // Spares the wait for a withdrawal: the routes go with the namespace.
    process.kill()?;
    process.wait()?;
    outcome.with_context(|| format!("cannot measure {}", daemon[0]))
}
