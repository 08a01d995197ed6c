//! Routes flowing to and from FRR and BIRD, as the kernels on both sides show them.

use anyhow::{Result, ensure};
use routerd_lab::{Lab, Node, wait_for, wait_until};

use crate::peers::{Key, Peer};
use crate::rig::{PATIENCE, await_absence, await_gateway, blackhole, counter, reload, rip};

const OURS: [&str; 2] = ["192.0.2.0/24", "2001:db8:1::/48"];
const THEIRS: [&str; 2] = ["198.51.100.0/24", "2001:db8:2::/48"];
const SECRET: &str = "s3cret-of-16-b.s";

/// Both families, redistributing `statics`.
fn config(key: Key<'_>, statics: &str) -> String {
    let authentication = key.map_or(String::new(), |(algorithm, key)| {
        format!("authentication = {{ algorithm = '{algorithm}', key = '{key}' }}")
    });
    let ripng = rip("", "family = 'ipv6'\nredistribute = ['static']").replace("rip.a", "rip.six");
    format!(
        "log.level = 'trace'\n{}{ripng}{statics}",
        rip(&authentication, "redistribute = ['static']")
    )
}

/// Has each side advertise its prefixes, and waits until the other has them.
fn exchange(peer: Peer, key: Key<'_>) -> Result<Lab> {
    let lab = peer.start(&config(key, &OURS.map(blackhole).concat()), key)?;
    for prefix in THEIRS {
        lab["peer"].run(&format!("ip route add blackhole {prefix}"))?;
    }
    for (node, [ipv4, ipv6], neighbor) in [("r", THEIRS, "10.0.0.2"), ("peer", OURS, "10.0.0.1")] {
        assert_eq!(await_gateway(&lab[node], ipv4)?, neighbor);
        assert!(await_gateway(&lab[node], ipv6)?.starts_with("fe80::"));
    }
    Ok(lab)
}

fn routes_flow_and_are_withdrawn(peer: Peer) -> Result<()> {
    if !peer.is_installed() {
        return Ok(());
    }
    let lab = exchange(peer, None)?;
    let (ours, theirs) = (&lab["r"], &lab["peer"]);
    reload(ours, &config(None, ""))?;
    for prefix in THEIRS {
        theirs.run(&format!("ip route del blackhole {prefix}"))?;
    }
    THEIRS.iter().try_for_each(|prefix| await_absence(ours, prefix))?;
    OURS.iter().try_for_each(|prefix| await_absence(theirs, prefix))?;
    assert_eq!(counter(ours, "malformed")? + counter(ours, "bad_entries")?, 0);

    reload(ours, &config(None, &OURS.map(blackhole).concat()))?;
    OURS.iter().try_for_each(|prefix| await_gateway(theirs, prefix).map(drop))?;
    ours.stop_daemon()?;
    OURS.iter().try_for_each(|prefix| await_absence(theirs, prefix))
}

#[test]
fn routes_flow_and_are_withdrawn_with_frr() -> Result<()> {
    routes_flow_and_are_withdrawn(Peer::Frr)
}

#[test]
fn routes_flow_and_are_withdrawn_with_bird() -> Result<()> {
    routes_flow_and_are_withdrawn(Peer::Bird)
}

fn authenticate(peer: Peer, algorithms: &[&str]) -> Result<()> {
    if !peer.is_installed() {
        return Ok(());
    }
    algorithms.iter().try_for_each(|algorithm| exchange(peer, Some((algorithm, SECRET))).map(drop))
}

#[test]
fn password_with_frr() -> Result<()> {
    authenticate(Peer::Frr, &["plain"])
}

#[test]
fn md5_with_frr() -> Result<()> {
    authenticate(Peer::Frr, &["md5"])
}

#[test]
fn password_and_md5_with_bird() -> Result<()> {
    authenticate(Peer::Bird, &["plain", "md5"])
}

#[test]
fn each_hmac_with_bird() -> Result<()> {
    authenticate(Peer::Bird, &["hmac-sha1", "hmac-sha256", "hmac-sha384", "hmac-sha512"])
}

#[test]
fn a_key_longer_than_the_digest_with_bird() -> Result<()> {
    if !Peer::Bird.is_installed() {
        return Ok(());
    }
    exchange(Peer::Bird, Some(("hmac-sha1", &SECRET.repeat(2)))).map(drop)
}

#[test]
fn a_wrong_key_is_refused_and_counted_and_no_key_is_shown() -> Result<()> {
    if !Peer::Bird.is_installed() {
        return Ok(());
    }
    for algorithm in ["plain", "hmac-sha256"] {
        let wrong = config(Some((algorithm, "s3cret-but-wrong")), "");
        let lab = Peer::Bird.start(&wrong, Some((algorithm, SECRET)))?;
        let router = &lab["r"];
        lab["peer"].run(&format!("ip route add blackhole {}", THEIRS[0]))?;
        // BIRD's first packet is its request.
        wait_until("refused updates", PATIENCE, || {
            counter(router, "bad_authentication").is_ok_and(|count| count >= 2)
        })?;
        assert_eq!(router.route(THEIRS[0])?, None);
        reload(router, &config(Some((algorithm, SECRET)), ""))?;
        await_gateway(router, THEIRS[0])?;

        let mut shown = router.log();
        assert!(shown.contains("ignored a packet from 10.0.0.2 on eth1"), "{shown}");
        let tables =
            ["routes", "fib", "neighbors", "interfaces", "processes", "dataplane", "counters"];
        for table in tables.into_iter().chain(["rib-in rip.a", "rib-out rip.a", "database rip.a"]) {
            shown +=
                &router.run(&format!("routerd show {table} && routerd show {table} --json"))?;
        }
        let as_numbers = "115, 51, 99";
        assert!(!shown.contains("s3cret") && !shown.contains(as_numbers), "{shown}");
    }
    Ok(())
}

/// BIRD refuses a sequence number that has fallen, for as long as it has the sender's routes.
#[test]
fn bird_accepts_an_authenticated_instance_that_has_crashed() -> Result<()> {
    if !Peer::Bird.is_installed() {
        return Ok(());
    }
    let key = Some(("hmac-sha256", SECRET));
    let lab = exchange(Peer::Bird, key)?;
    let router = &lab["r"];
    let pid = || router.process_pid("rip.a");
    let old = pid()?;
    router.run(&format!("kill -KILL {old}"))?;
    wait_until("a new process", PATIENCE, || pid().is_ok_and(|new| new != old))?;
    reload(router, &config(key, &blackhole("203.0.113.0/24")))?;
    await_gateway(&lab["peer"], "203.0.113.0/24")?;
    assert!(!lab["peer"].log().contains("Authentication failed"));
    Ok(())
}

const MANY: usize = 2500;

/// [`MANY`] prefixes of each family.
fn many(side: u8) -> impl Iterator<Item = String> {
    let both = move |n| {
        [format!("172.{side}.{}.{}/32", n / 256, n % 256), format!("2001:db8:{side}:{n:x}::/64")]
    };
    (0..MANY).flat_map(both)
}

fn await_learned(node: &Node, side: u8, expected: usize) -> Result<()> {
    wait_for(&format!("{} to have {expected} routes", node.name()), PATIENCE, || {
        let listing = node.run(&format!(
            "ip -4 route show root 172.{side}.0.0/16; ip -6 route show root 2001:db8:{side}::/48"
        ))?;
        let count = listing.lines().filter(|line| line.contains(" via ")).count();
        ensure!(count == expected, "it has {count}");
        Ok(())
    })
}

fn thousands_of_routes(peer: Peer) -> Result<()> {
    if !peer.is_installed() {
        return Ok(());
    }
    let statics: String = many(16).map(|prefix| blackhole(&prefix)).collect();
    let lab = peer.start(&config(None, &statics), None)?;
    let (ours, theirs) = (&lab["r"], &lab["peer"]);
    let batch: String = many(17).map(|prefix| format!("route add blackhole {prefix}\n")).collect();
    theirs.replace_file("/etc/routes", batch)?;
    theirs.run("ip -batch /etc/routes")?;
    await_learned(ours, 17, 2 * MANY)?;
    await_learned(theirs, 16, 2 * MANY)?;
    let drops = ours.run("nstat -asz UdpRcvbufErrors Udp6RcvbufErrors")?;
    let counts: Vec<_> = drops.lines().filter_map(|line| line.split_whitespace().nth(1)).collect();
    assert_eq!(counts, ["0", "0"], "{drops}");
    reload(ours, &config(None, ""))?;
    await_learned(theirs, 16, 0)
}

#[test]
fn thousands_of_routes_with_frr() -> Result<()> {
    thousands_of_routes(Peer::Frr)
}

#[test]
fn thousands_of_routes_with_bird() -> Result<()> {
    thousands_of_routes(Peer::Bird)
}
