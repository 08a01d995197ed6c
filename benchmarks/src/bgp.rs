//! From meeting a BGP neighbour until its full table is in the kernel.

use std::fmt::Write;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use routerd_lab::{testing, wait_for};

use crate::Settings;
use crate::prefixes::Prefixes;
use crate::probe::{PATIENCE, await_routes, kernel_routes, resident_in};
use crate::report::{Bound, Comparison, in_pairs};

/// The Internet's table has about this many prefixes to a set of attributes.
const PREFIXES_PER_PATH: usize = 7;
/// Each waits to be called. routerd's short hold time shows that its keepalives are on time.
const CONTENDERS: [(&str, &str); 3] = [
    (
        "/etc/frr/frr.conf",
        "router bgp 65001\n bgp router-id 192.0.2.1\n neighbor 192.0.2.2 remote-as 65002\n \
         neighbor 192.0.2.2 passive\n neighbor 192.0.2.2 route-map all in\nroute-map all permit 10\n",
    ),
    (
        "/etc/bird/bird.conf",
        "router id 192.0.2.1; protocol device {} protocol kernel { ipv4 { export all; }; }\n\
         protocol bgp { local as 65001; neighbor 192.0.2.2 as 65002; passive; ipv4 { import all; export none; }; }",
    ),
    (
        "/etc/routerd/routerd.toml",
        "router-id = '192.0.2.1'\n[bgp.a]\nas = 65001\ntimers.hold = '3s'\n\
         neighbor.'192.0.2.2' = { as = 65002, passive = true, import = 'all', export = 'none' }",
    ),
];

pub fn run(settings: &Settings, prefixes: &Prefixes) -> Result<Vec<Comparison>> {
    let (sender, routes) = (sender_config(&prefixes.ipv4)?, prefixes.ipv4.len());
    let [times, sizes] = in_pairs(settings.rounds, &["FRR", "BIRD", "routerd"], |place| {
        load(CONTENDERS[place], &sender, routes)
    })?;
    Ok(vec![
        Comparison::of("Learning the IPv4 table from BIRD by BGP", "s", times)
            .with_target("FRR", Some("routerd"), Bound::AtLeast(3.0))
            .with_target("BIRD", Some("routerd"), Bound::AtLeast(1.0))
            .with_note("From the neighbour's call until the kernel has every route. routerd kept a hold time of 3 s."),
        Comparison::of("Memory with the BGP table loaded", "MiB", sizes)
            .with_target("FRR", Some("routerd"), Bound::AtLeast(1.0))
            .with_target("BIRD", Some("routerd"), Bound::AtLeast(1.0)),
    ])
}

/// Neighbouring prefixes share a made-up AS path.
fn sender_config(table: &[IpNet]) -> Result<String> {
    let (mut random, mut statics) = (Xoshiro256PlusPlus::seed_from_u64(1), String::new());
    for run in table.chunks(PREFIXES_PER_PATH) {
        let origin = random.random_range(100_000..400_000);
        run.iter().try_for_each(|it| {
            writeln!(statics, "route {it} blackhole {{ igp_metric = {origin}; }};")
        })?;
    }
    Ok(format!(
        "router id 192.0.2.2; log stderr all; protocol device {{}}\nprotocol static full {{ ipv4;\n{statics}}}\n\
         protocol bgp b {{ disabled; debug {{ states }}; local as 65002; neighbor 192.0.2.1 as 65001; connect delay time 0;\n\
         ipv4 {{ import none; export filter {{ bgp_path.prepend(igp_metric); bgp_path.prepend(igp_metric / 10);\n\
         bgp_path.prepend(igp_metric / 100); bgp_community.add((65002, igp_metric / 1000)); accept; }}; }}; }}"
    ))
}

/// The time in seconds, and the memory in MiB.
fn load((path, config): (&str, &str), sender: &str, routes: usize) -> Result<[f64; 2]> {
    let topology = format!(
        "name: bgp
topology:
  defaults: {{ kind: linux }}
  nodes:
    router: {{ binds: ['router.conf:{path}'] }}
    bird: {{ binds: ['bird.conf:/etc/bird/bird.conf'] }}
  links:
    - {{ endpoints: ['router:eth1', 'bird:eth1'], ipv4: [192.0.2.1/24, 192.0.2.2/24] }}
"
    );
    let files = [("router.conf", config), ("bird.conf", sender)];
    let lab = testing::start_lab(crate::routerd_binary()?, &topology, &files)?;
    let (router, peer) = (&lab["router"], &lab["bird"]);
    wait_for("BIRD to load its table", PATIENCE, || {
        let status = peer.run("birdc show protocols all full")?;
        let count = status
            .lines()
            .find_map(|line| line.trim().strip_prefix("Routes:")?.split_whitespace().next());
        ensure!(count.context("no count of routes")?.parse::<usize>()? >= routes);
        Ok(())
    })?;
    let (before, start) = (kernel_routes(router)?, Instant::now());
    peer.run("birdc enable b")?;
    let end = await_routes(router, before, routes)?;
    ensure!(!peer.log().contains("State changed to stop"), "the session was lost");
    Ok([(end - start).as_secs_f64(), resident_in(router)?])
}
