//! Forwarding in a closed loop on one core.
//!
//! A socket cannot send fast enough to tell the modes apart. Instead a tester holds the far ends of
//! both of the router's links, and an XDP program sends each frame that comes out back in.

mod hellos;
mod router;
mod switch;
mod tester;

use std::thread::sleep;

use anyhow::{Result, ensure};

use self::router::Router;
use self::switch::Switch;
use crate::Settings;
use crate::prefixes::Prefixes;
use crate::report::{Bound, Comparison, in_pairs};

/// A tester, and a node `router` that binds these files.
fn topology(binds: &str) -> String {
    format!(
        "name: forwarding
topology:
  defaults: {{ kind: linux }}
  nodes:
    router: {{ binds: [{binds}] }}
    tester:
      exec:
        - ip address add 192.0.2.2/25 dev send
        - ip address add 192.0.2.130/25 dev receive
        - ip address add 192.0.2.131/25 dev receive
        - ip route add local 198.18.0.0/15 dev lo
  links:
    - {{ endpoints: ['router:in', 'tester:send'], mtu: 1500 }}
    - {{ endpoints: ['router:out', 'tester:receive'], mtu: 1500 }}
"
    )
}

pub fn run(settings: &Settings, prefixes: &Prefixes) -> Result<Vec<Comparison>> {
    let [kernel, xdp, af_xdp] =
        ["kernel", "xdp", "af-xdp"].map(|mode| Router::start(mode, &prefixes.ipv4));
    let (kernel, xdp, af_xdp) = (kernel?, xdp?, af_xdp?);
    let (packet_switch, xdp_switch) = (Switch::start("system")?, Switch::start("afxdp")?);
    let wait = || {
        sleep(settings.duration);
        Ok(())
    };
    let rate = |run: tester::Run| run.frames as f64 / run.time.as_secs_f64() / 1e6;
    let comparison = Comparison::measure(
        "Forwarding 60-byte frames on one core, with the IPv4 table",
        "Mpps",
        settings.rounds,
        &mut [
            ("Linux", &mut || kernel.circulate(wait).map(rate)),
            ("Open vSwitch", &mut || packet_switch.circulate(wait).map(rate)),
            ("Open vSwitch, AF_XDP", &mut || xdp_switch.circulate(wait).map(rate)),
            ("routerd xdp", &mut || xdp.circulate(wait).map(rate)),
            ("routerd af-xdp", &mut || af_xdp.circulate(wait).map(rate)),
        ],
    )?;
    Ok(vec![
        comparison
            .with_target("routerd xdp", Some("Linux"), Bound::AtLeast(4.0))
            .with_target("routerd af-xdp", Some("Linux"), Bound::AtLeast(0.8))
            .with_target("routerd af-xdp", Some("Open vSwitch"), Bound::AtLeast(1.0))
            .with_target("routerd af-xdp", Some("Open vSwitch, AF_XDP"), Bound::AtLeast(1.0))
            .with_note(
                "The tester shares the core, and must copy the socket buffers that all but xdp hand it. \
                 Open vSwitch has one flow in place of the table.",
            ),
    ])
}

/// The loop runs at full speed while the table goes and comes back.
pub fn churn(settings: &Settings, prefixes: &Prefixes) -> Result<Vec<Comparison>> {
    let routers = [Router::start("xdp", &prefixes.ipv4)?, Router::start("af-xdp", &prefixes.ipv4)?];
    let names = ["routerd xdp", "routerd af-xdp"];
    let [frames, delays] = in_pairs(settings.rounds, &names, |place| {
        let router = &routers[place];
        let (run, delay) =
            hellos::worst_delay(router.tester(), || router.circulate(|| router.reload_table()))?;
        ensure!(run.lost == 0, "{} lost {} frames", names[place], run.lost);
        Ok([run.frames as f64 / 1e6, delay.as_secs_f64() * 1e3])
    })?;
    let delays = Comparison::of("Latest OSPF hello meanwhile, of one a second", "ms", delays);
    Ok(vec![
        Comparison::of(
            "Frames forwarded while the IPv4 table is withdrawn and loaded",
            "M",
            frames,
        )
        .with_note("None was lost; one would fail the benchmark."),
        names
            .iter()
            .fold(delays, |delays, name| delays.with_target(name, None, Bound::AtMost(100.0))),
    ])
}
