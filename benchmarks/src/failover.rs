//! From the cut of a link until the whole table leads over another, and back again.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ipnet::IpNet;
use nix::libc;
use routerd_lab::{Lab, testing, wait_for};
use routerd_netlink::{Batch, Socket};

use crate::Settings;
use crate::prefixes::{Prefixes, list};
use crate::probe::{PATIENCE, await_routes, processor_time_in};
use crate::report::{Bound, Comparison, TENTH, in_pairs};

/// Our addresses on the two links.
const PRIMARY: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const BACKUP: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 129);
const PROBES: usize = 200;

const RECURSIVE: &str = "static = [
    { prefix-file = 'table.txt', via = '203.0.113.1' },
    { prefix = '203.0.113.1/32', via = '192.0.2.2' },
    { prefix = '203.0.113.1/32', via = '192.0.2.130', distance = 200 },
]";
const FLOATING: &str = "static = [
    { prefix-file = 'table.txt', via = '192.0.2.2' },
    { prefix-file = 'table.txt', via = '192.0.2.130', distance = 200 },
]";
const BIRD: &str = "router id 192.0.2.1; protocol device {} protocol kernel { scan time 3600; ipv4 { export all; }; }
protocol static { ipv4 { preference 200; }; check link; route 203.0.113.1/32 via 192.0.2.2; }
protocol static { ipv4 { preference 100; }; check link; route 203.0.113.1/32 via 192.0.2.130; }
";

pub fn run(settings: &Settings, prefixes: &Prefixes) -> Result<Vec<Comparison>> {
    let (table, tenth) = (&prefixes.ipv4, prefixes.tenth());
    let statics: String =
        table.iter().map(|prefix| format!("route {prefix} recursive 203.0.113.1;\n")).collect();
    let routerd = |config, table| Router::start("/etc/routerd/routerd.toml", config, table);
    let routers = [
        Router::start(
            "/etc/bird/bird.conf",
            &format!("{BIRD}protocol static {{ ipv4;\n{statics}}}"),
            table,
        )?,
        routerd(RECURSIVE, table)?,
        routerd(RECURSIVE, &tenth)?,
        routerd(FLOATING, table)?,
    ];
    let names = ["BIRD", "routerd", TENTH, "routerd, floating table"];
    let [away, back] = in_pairs(settings.rounds, &names, |place| {
        Ok([routers[place].switch(false)?, routers[place].switch(true)?])
    })?;
    let judged = |comparison: Comparison| {
        comparison.with_target("BIRD", Some("routerd"), Bound::AtLeast(50.0)).with_target(
            "routerd",
            Some(TENTH),
            Bound::AtMost(2.0),
        )
    };
    Ok(vec![
        judged(Comparison::of("Moving the IPv4 table off a link that is cut", "ms", away))
            .with_note(
                "Until the kernel routes 200 addresses, spread over the table, by the other link.",
            ),
        judged(Comparison::of("Moving it back when the link returns", "ms", back))
            .with_note("Both links work meanwhile, so no traffic is lost."),
    ])
}

struct Router {
    lab: Lab,
    probes: Vec<IpAddr>,
}

impl Router {
    fn start(path: &str, config: &str, table: &[IpNet]) -> Result<Router> {
        let topology = format!(
            "name: failover
topology:
  defaults: {{ kind: linux }}
  nodes:
    router: {{ binds: ['config:{path}', 'table.txt:/etc/routerd/table.txt'] }}
    peer: {{}}
  links:
    - {{ endpoints: ['router:eth1', 'peer:eth1'], ipv4: [{PRIMARY}/25, 192.0.2.2/25] }}
    - {{ endpoints: ['router:eth2', 'peer:eth2'], ipv4: [{BACKUP}/25, 192.0.2.130/25] }}
"
        );
        let files = [("config", config), ("table.txt", &list(table))];
        let lab = testing::start_lab(crate::routerd_binary()?, &topology, &files)?;
        await_routes(&lab["router"], 0, table.len())?;
        let probes = table.iter().rev().step_by(table.len() / PROBES).map(IpNet::addr).collect();
        let router = Router { lab, probes };
        router.await_rest()?;
        Ok(router)
    }

    /// Sets the far end of the primary link, and returns how many milliseconds the table took to follow.
    fn switch(&self, up: bool) -> Result<f64> {
        let (mut socket, index) = self.lab["peer"]
            .enter(|| anyhow::Ok((Socket::open()?, nix::net::if_::if_nametoindex("eth1")?)))??;
        let (mut request, flag) = (Batch::default(), libc::IFF_UP as u32);
        let header = [0, index, if up { flag } else { 0 }, flag].map(u32::to_ne_bytes);
        request.begin(libc::RTM_SETLINK, 0, header.as_flattened());
        let source = if up { PRIMARY } else { BACKUP };
        let start = Instant::now();
        let end = std::thread::scope(|scope| {
            // The request returns only long after the carrier has gone.
            scope.spawn(|| socket.execute(&mut request));
            self.lab["router"].enter(|| {
                self.probes.iter().try_for_each(|&probe| await_source(probe, source, start))?;
                anyhow::Ok(Instant::now())
            })?
        })?;
        self.await_rest()?;
        Ok((end - start).as_secs_f64() * 1e3)
    }

    /// What a daemon still has to do must not slow the next measurement.
    fn await_rest(&self) -> Result<()> {
        wait_for("the daemon to rest", PATIENCE, || {
            let before = processor_time_in(&self.lab["router"])?;
            sleep(Duration::from_millis(500));
            ensure!(processor_time_in(&self.lab["router"])? - before < Duration::from_millis(20));
            Ok(())
        })
    }
}

/// Connecting a UDP socket sends nothing, and gives it our address on the link that the kernel chose.
fn await_source(destination: IpAddr, source: Ipv4Addr, start: Instant) -> Result<()> {
    loop {
        let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
        if socket.connect((destination, 9)).is_ok() && socket.local_addr()?.ip() == source {
            return Ok(());
        }
        ensure!(start.elapsed() < PATIENCE, "{destination} is not routed from {source}");
        sleep(start.elapsed() / 50);
    }
}
