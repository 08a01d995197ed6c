//! The gap in traffic when a link of an OSPF ring is cut.

use std::net::UdpSocket;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use routerd_lab::{Lab, testing, wait_for};

use crate::Settings;
use crate::probe::PATIENCE;
use crate::report::{Bound, Comparison};

const ROUTERS: usize = 16;
/// MinLSInterval, and then the hold-down of the SPF back-off.
const QUIET_TIME: Duration = Duration::from_secs(17);
const PACKET_GAP: Duration = Duration::from_micros(200);

/// A name, where its config goes, and that config with `ID` for the router id.
const DAEMONS: [(&str, &str, &str); 3] = [
    (
        "FRR",
        "/etc/frr/frr.conf",
        "interface east\n ip ospf network point-to-point\n ip ospf hello-interval 1\n ip ospf dead-interval 4\n\
         interface west\n ip ospf network point-to-point\n ip ospf hello-interval 1\n ip ospf dead-interval 4\n\
         router ospf\n ospf router-id ID\n network 10.0.0.0/8 area 0\n timers throttle spf 50 200 1000\n",
    ),
    (
        "BIRD",
        "/etc/bird/bird.conf",
        "router id ID; protocol device {} protocol kernel { ipv4 { export all; }; }
         protocol ospf v2 { area 0 { interface \"lo\" { stub; };
             interface \"east\", \"west\" { type ptp; hello 1; dead 4; }; }; }",
    ),
    (
        "routerd",
        "/etc/routerd/routerd.toml",
        "router-id = 'ID'\n[ospf.ring.interface]\nlo = {}
         east = { network = 'point-to-point', hello = '1s', dead = '4s' }
         west = { network = 'point-to-point', hello = '1s', dead = '4s' }",
    ),
];

pub fn run(settings: &Settings) -> Result<Vec<Comparison>> {
    let labs: Vec<Lab> =
        DAEMONS.iter().map(|(_, path, config)| start(path, config)).collect::<Result<_>>()?;
    let mut gaps = Vec::from_iter(DAEMONS.map(|(name, ..)| (name, Vec::new())));
    for _ in 0..settings.rounds {
        for lab in &labs {
            lab["r0"].set_link("east", true)?;
        }
        labs.iter().try_for_each(await_whole_ring)?;
        sleep(QUIET_TIME);
        for (lab, (_, gaps)) in labs.iter().zip(&mut gaps) {
            gaps.push(gap(lab)?.as_secs_f64() * 1e3);
        }
    }
    Ok(vec![
        Comparison::of("Gap in traffic when a link of a 16-router OSPF ring is cut", "ms", gaps)
            .with_target("routerd", Some("FRR"), Bound::AtMost(1.0))
            .with_target("routerd", Some("BIRD"), Bound::AtMost(1.0))
            .with_note("FRR and routerd wait 50 ms before SPF. BIRD runs it on a tick of 1 s, its shortest."),
    ])
}

fn loopback(router: usize) -> String {
    format!("10.255.0.{}", router + 1)
}

fn start(path: &str, config: &str) -> Result<Lab> {
    let (mut nodes, mut links, mut files) = (String::new(), String::new(), Vec::new());
    for n in 0..ROUTERS {
        let (next, id) = ((n + 1) % ROUTERS, loopback(n));
        nodes += &format!(
            "    r{n}: {{ binds: ['r{n}:{path}'], exec: [ip address add {id}/32 dev lo] }}\n"
        );
        links += &format!(
            "    - {{ endpoints: ['r{n}:east', 'r{next}:west'], ipv4: [10.0.{n}.1/24, 10.0.{n}.2/24] }}\n"
        );
        files.push((format!("r{n}"), config.replace("ID", &id)));
    }
    let topology = format!(
        "name: ring\ntopology:\n  defaults: {{ kind: linux }}\n  nodes:\n{nodes}  links:\n{links}"
    );
    let files: Vec<_> = files.iter().map(|(name, text)| (&**name, &**text)).collect();
    testing::start_lab(crate::routerd_binary()?, &topology, &files)
}

fn await_whole_ring(lab: &Lab) -> Result<()> {
    wait_for("the ring to close", PATIENCE, || {
        (0..ROUTERS).try_for_each(|n| {
            let route = lab[&*format!("r{n}")]
                .require_route(&format!("{}/32", loopback((n + 1) % ROUTERS)))?;
            ensure!(route.is_via(format!("10.0.{n}.2").parse()?), "r{n} goes the long way");
            Ok(())
        })
    })
}

/// From the last packet that crosses the link from r0 to r1 until the first that comes the long way.
fn gap(lab: &Lab) -> Result<Duration> {
    let receiver = lab["r1"].enter(|| UdpSocket::bind((loopback(1), 0)))??;
    let sender = lab["r0"].enter(|| UdpSocket::bind((loopback(0), 0)))??;
    let destination = receiver.local_addr()?;
    // Resolves the neighbours along the long way, as other traffic would have.
    (1..=ROUTERS).try_for_each(|n| {
        lab[&*format!("r{}", n % ROUTERS)].run(&format!("ping -c 1 10.0.{}.1", n - 1)).map(drop)
    })?;
    receiver.set_nonblocking(true)?;
    let arrives = || {
        // Without a route, sending fails; that is part of the gap.
        _ = sender.send_to(&[0], destination);
        sleep(PACKET_GAP);
        std::iter::from_fn(|| receiver.recv(&mut [0]).ok()).count() > 0
    };
    ensure!(arrives(), "no packet crosses the link");
    scope(|scope| {
        let (start, cut) = (Instant::now(), scope.spawn(|| lab["r0"].set_link("east", false)));
        let (mut last, mut longest, mut since_cut) = (start, Duration::ZERO, 0);
        while since_cut < 1000 {
            ensure!(start.elapsed() < PATIENCE, "traffic did not return");
            if arrives() {
                (longest, last) = (longest.max(last.elapsed()), Instant::now());
                since_cut += usize::from(cut.is_finished());
            }
        }
        cut.join().ok().context("cannot cut the link")??;
        Ok(longest)
    })
}
