//! From meeting a neighbour until its OSPF externals are in the kernel.

use std::net::Ipv4Addr;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use routerd_lab::{Node, testing, wait_for};

use crate::Settings;
use crate::probe::{PATIENCE, await_routes, kernel_routes, resident_in};
use crate::report::{Bound, Comparison, TENTH, in_pairs};

const EXTERNALS: u32 = 100_000;
const ROUTERD: (&str, &str) = (
    "/etc/routerd/routerd.toml",
    "router-id = '192.0.2.1'\nospf.a.interface.eth1 = { network = 'point-to-point', hello = '1s', dead = '4s' }",
);
const FRR: (&str, &str) = (
    "/etc/frr/frr.conf",
    "interface eth1\n ip ospf area 0\n ip ospf network point-to-point\n ip ospf hello-interval 1\n \
     ip ospf dead-interval 4\nrouter ospf\n ospf router-id 192.0.2.1\n",
);

pub fn run(settings: &Settings) -> Result<Vec<Comparison>> {
    let contenders = [(FRR, EXTERNALS), (ROUTERD, EXTERNALS), (ROUTERD, EXTERNALS / 10)];
    let [times, sizes] = in_pairs(settings.rounds, &["FRR", "routerd", TENTH], |place| {
        load(contenders[place].0, contenders[place].1)
    })?;
    Ok(vec![
        Comparison::of("Learning 100,000 OSPF externals from BIRD", "s", times)
            .with_target("FRR", Some("routerd"), Bound::AtLeast(3.0))
            .with_growth_target()
            .with_note("From the link getting its address until 99% are in the kernel. routerd lost no adjacency."),
        Comparison::of("Memory with the externals loaded", "MiB", sizes)
            .with_target("FRR", Some("routerd"), Bound::AtLeast(3.0))
            .with_growth_target(),
    ])
}

fn bird_config(externals: u32) -> String {
    let first = Ipv4Addr::new(198, 18, 0, 0).to_bits();
    let statics: String = (first..first + externals)
        .map(|host| format!("route {}/32 blackhole;\n", Ipv4Addr::from(host)))
        .collect();
    format!(
        "router id 192.0.2.2; log stderr all; protocol device {{}}\nprotocol static {{ ipv4;\n{statics}}}\n\
         protocol ospf v2 o {{ debug {{ events }}; ipv4 {{ export all; }};\n\
         area 0 {{ interface \"eth1\" {{ type ptp; hello 1; dead 4; }}; }}; }}"
    )
}

/// The time in seconds, and the memory in MiB.
fn load(daemon @ (path, config): (&str, &str), externals: u32) -> Result<[f64; 2]> {
    let topology = format!(
        "name: externals
topology:
  defaults: {{ kind: linux }}
  nodes:
    router: {{ binds: ['router.conf:{path}'] }}
    bird: {{ binds: ['bird.conf:/etc/bird/bird.conf'] }}
  links:
    - {{ endpoints: ['router:eth1', 'bird:eth1'] }}
"
    );
    let lab = testing::start_lab(
        crate::routerd_binary()?,
        &topology,
        &[("router.conf", config), ("bird.conf", &bird_config(externals))],
    )?;
    let (router, peer) = (&lab["router"], &lab["bird"]);
    peer.run("ip address add 192.0.2.2/24 dev eth1")?;
    wait_for("BIRD to originate", PATIENCE, || ensure_originated(peer, externals))?;
    wait_for("BIRD to rest", PATIENCE, || ensure_rested(peer))?;
    let (before, start) = (kernel_routes(router)?, Instant::now());
    router.run("ip address add 192.0.2.1/24 dev eth1")?;
    let end = await_routes(router, before, externals as usize * 99 / 100)?;
    await_routes(router, before, externals as usize)?;
    ensure!(daemon == FRR || !peer.log().contains("from Full to"), "routerd lost its adjacency");
    Ok([(end - start).as_secs_f64(), resident_in(router)?])
}

fn ensure_originated(bird: &Node, externals: u32) -> Result<()> {
    let status = bird.run("birdc show ospf o")?;
    let count = status
        .lines()
        .find_map(|line| line.strip_prefix("Number of LSAs in DB:"))
        .context("no count of LSAs")?;
    ensure!(count.trim().parse::<u32>()? >= externals, "it has {count} LSAs");
    Ok(())
}

/// Within MinLSInterval of its last router-LSA, it could announce the link to neither contender.
fn ensure_rested(bird: &Node) -> Result<()> {
    let listing = bird.run("birdc show ospf lsadb type 1")?;
    let age: u32 = listing.split_whitespace().nth_back(1).context("no router-LSA")?.parse()?;
    ensure!(age > 6, "its router-LSA is {age} s old");
    Ok(())
}
