//! SFP on real kernels and sockets: TLS, restarts, and the flows that it installs.
#![cfg(test)]

use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use routerd_lab::testing::{can_run_labs, start_lab};
use routerd_lab::{Lab, Node, wait_for};

const ROUTERD: &str = env!("CARGO_BIN_EXE_routerd");
const PATIENCE: Duration = Duration::from_secs(60);
const TOPOLOGY: &str = "name: sfp
topology:
  defaults: { kind: linux }
  nodes:
    a: { binds: ['empty:/etc/routerd/routerd.toml'] }
    b: { binds: ['empty:/etc/routerd/routerd.toml'] }
    h: { exec: [ip route add default via 10.1.0.1, ip link set eth1 address 02:00:00:00:00:01] }
  links:
    - { endpoints: ['a:eth1', 'b:eth1'], ipv4: [10.0.0.1/24, 10.0.0.2/24] }
    - { endpoints: ['a:eth2', 'h:eth1'], ipv4: [10.1.0.1/24, 10.1.0.10/24] }
";
/// `other` is from another authority, and `third` names another address.
const CERTIFY: &str = "cd /etc/routerd && new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
sign() {
    $new -subj /CN=$1 -CA $2.pem -CAkey $2.key -keyout $1.key -out $1.pem -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:$3
}
$new -subj /CN=ca -keyout ca.key -out ca.pem && $new -subj /CN=ca2 -keyout ca2.key -out ca2.pem &&
sign a ca 10.0.0.1 && sign b ca 10.0.0.2 && sign third ca 10.0.0.3 && sign other ca2 10.0.0.1";
const AGENT: &str = "[openflow.sdn]\nlisten = '127.0.0.1:6653'\nports = { eth1 = 1, eth2 = 2 }\n";
const PREFIX: &str = "192.0.2.0/24";

fn section(domain: &str, certificate: &str) -> String {
    let (peer, host) = if domain == "a" { ("b", 2) } else { ("a", 1) };
    format!(
        "[sfp.x]\ndomain = '{domain}'\ntls = {{ certificate = '{certificate}.pem', key = '{certificate}.key', ca = 'ca.pem' }}\n\
         peer.{peer} = {{ address = '10.0.0.{host}', may-ask = 'all', subscribe = 'dst={PREFIX}' }}\n"
    )
}

fn reload(node: &Node, config: &str) -> Result<()> {
    node.replace_file("/etc/routerd/routerd.toml", config)?;
    node.reload().map(drop)
}

/// `b` has the prefix and runs SFP, and `a` does not yet.
fn start() -> Result<Option<Lab>> {
    if !can_run_labs(&["openssl", "ping"]) {
        return Ok(None);
    }
    let lab = start_lab(ROUTERD, TOPOLOGY, &[("empty", "")])?;
    let (a, b) = (&lab["a"], &lab["b"]);
    a.run(CERTIFY)?;
    for path in ["ca.pem", "b.pem", "b.key"].map(|name| format!("/etc/routerd/{name}")) {
        b.replace_file(&path, std::fs::read(a.path(&path))?)?;
    }
    b.run("ip address add 192.0.2.1/32 dev lo && ip link set eth1 address 02:00:00:00:00:0b && ip route add default via 10.0.0.1")?;
    reload(
        b,
        &format!(
            "{}redistribute = 'static'\n[[static]]\nprefix = '{PREFIX}'\nblackhole = true",
            section("b", "b")
        ),
    )?;
    Ok(Some(lab))
}

fn await_text(node: &Node, command: &str, text: &str) -> Result<()> {
    wait_for(text, PATIENCE, || {
        let printed = node.run(command)?;
        ensure!(printed.contains(text), "{printed}");
        Ok(())
    })
}

fn kill_instance(node: &Node) -> Result<()> {
    node.run(&format!("kill -9 {}", node.process_pid("sfp.x")?)).map(drop)
}

#[test]
fn only_a_certificate_of_the_authority_that_names_the_caller_is_answered() -> Result<()> {
    let Some(lab) = start()? else { return Ok(()) };
    let (a, b) = (&lab["a"], &lab["b"]);
    reload(a, &section("a", "other"))?;
    await_text(a, "routerd show neighbors", "UnknownCA")?;
    let refusal = a.run("routerd federation query b all --timeout 200ms").unwrap_err();
    assert!(format!("{refusal:#}").contains("b has not answered in 200ms"), "{refusal:#}");
    // OpenSSL, as a client that we did not write, gets a greeting only with the right certificate.
    let call = |name: &str| {
        let own = if name.is_empty() {
            String::new()
        } else {
            format!("-cert {name}.pem -key {name}.key")
        };
        format!(
            "cd /etc/routerd; timeout 2 openssl s_client -quiet -CAfile ca.pem {own} 10.0.0.2:7470 </dev/null 2>/dev/null | tr -cd A-Z"
        )
    };
    await_text(a, &call("a"), "SFP")?;
    for name in ["", "other", "third"] {
        assert_eq!(a.run(&call(name))?, "", "{name}");
    }
    assert!(a.route(PREFIX)?.is_none() && b.log().contains("a call from 10.0.0.1 has failed"));
    reload(a, &section("a", "a"))?;
    wait_for("the route", PATIENCE, || a.require_route(PREFIX))?;
    let mismatch = reload(a, &section("a", "a").replace("a.key", "b.key")).unwrap_err();
    assert!(format!("{mismatch:#}").contains("these files cannot be used"), "{mismatch:#}");
    Ok(())
}

#[test]
fn subscriptions_come_back_after_the_peer_restarts() -> Result<()> {
    let Some(lab) = start()? else { return Ok(()) };
    let (a, b) = (&lab["a"], &lab["b"]);
    reload(a, &section("a", "a").replace(&format!(", subscribe = 'dst={PREFIX}'"), ""))?;
    let answer = a.json("routerd federation subscribe b dst=192.0.0.0/16 --json --timeout 60s")?;
    assert_eq!(
        answer["rows"],
        serde_json::json!([{ "packets": "dst=192.0.2.0/24", "label": "transmit", "path": ["b"] }])
    );
    wait_for("the route", PATIENCE, || a.require_route(PREFIX))?;
    kill_instance(b)?;
    await_text(a, "routerd show counters --json", "\"neighbors_lost\":1")?;
    await_text(a, "routerd federation show", "transmit  dst=192.0.2.0/24")?;
    await_text(a, "routerd explain 192.0.2.1", "sfp.x")?;
    a.run("routerd federation unsubscribe b dst=192.0.0.0/16")?;
    await_text(a, &format!("ip route show {PREFIX} | wc -l"), "0")
}

#[test]
fn policies_are_swapped_without_loss_and_leave_no_flow_behind() -> Result<()> {
    let Some(lab) = start()? else { return Ok(()) };
    let (a, h) = (&lab["a"], &lab["h"]);
    let policy = |port: u16| {
        format!(
            "host h at s:2 prefixes 10.1.0.0/24 mac 02:00:00:00:00:01\npeer b at s:1 mac 02:00:00:00:00:0b\npolicy\n \
             if dst_port == {port} or dscp == 1\n  return drop\n elif dst in 10.1.0.0/24\n  return shortest_path(dst)\n return federate"
        )
    };
    a.replace_file("/etc/routerd/policy", policy(1))?;
    let federated =
        format!("{AGENT}{}policy-file = 'policy'\ninstall = '127.0.0.1:6653'", section("a", "a"));
    reload(a, &federated)?;
    await_text(a, "routerd federation show", "needs the mode \"xdp\"")?;
    reload(a, &format!("dataplane.mode = 'xdp'\n{federated}"))?;
    // A miss would be routed, so only the dropped ones show that the flows are in force.
    let is_enforced = "ping -c1 -W1 192.0.2.1 && ! ping -c1 -W0.2 -Q4 192.0.2.1 && echo enforced";
    await_text(h, is_enforced, "enforced")?;
    let flows =
        || Ok::<_, anyhow::Error>(a.json("routerd show flows --json")?.as_array().unwrap().len());
    await_text(a, "routerd federation show", "flows on the switch")?;
    let usual = flows()?;
    h.run("for class in 0 4; do ping -i0.005 -c20000 -Q$class 192.0.2.1 >/run/ping$class 2>&1 & echo $! >>/run/pids; done")?;
    for port in 2..=6 {
        a.replace_file("/etc/routerd/policy", policy(port))?;
        a.reload()?;
        if port == 4 {
            kill_instance(a)?;
        }
        await_text(a, "routerd show flows", &format!("tcp_dst={port}"))?;
        await_text(a, "routerd federation show", "flows on the switch")?;
        assert_eq!(flows()?, usual);
    }
    // Loss shows as a gap only once later pings are answered.
    let so_far = h.run("cat /run/ping0")?.matches("icmp_seq=").count();
    await_text(h, "cat /run/ping0", &format!("icmp_seq={} ", so_far + 30))?;
    h.run("kill -INT $(cat /run/pids)")?;
    await_text(h, "cat /run/ping4", ", 0 received")?;
    await_text(h, "cat /run/ping0", "received")?;
    let printed = h.run("cat /run/ping0")?;
    let numbers =
        printed.split("icmp_seq=").skip(1).filter_map(|it| it.split(' ').next()?.parse().ok());
    let answered: Vec<usize> = numbers.collect();
    assert!(answered.len() > 20 && answered.iter().max() == Some(&answered.len()), "{printed}");
    reload(a, &format!("dataplane.mode = 'xdp'\n{AGENT}"))?;
    await_text(a, "routerd show flows", "(none)")
}

#[test]
fn compile_prints_the_pipeline_and_points_at_mistakes() -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    let compile = |text: &str| {
        std::fs::write(&file, text).unwrap();
        let output = Command::new(ROUTERD)
            .args(["federation", "compile", "--query", "proto=udp"])
            .arg(file.path())
            .output()
            .unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };
    let (status, printed) = compile(
        "\u{feff}policy\r\n if proto == tcp\r\n  return output(7)\r\n if dst_port < 10\r\n  return output(1)",
    );
    assert!(
        status == 0 && printed.contains("-> output(1)") && !printed.contains("output(7)"),
        "{printed}"
    );
    assert!(printed.contains("transmit  dst_port=0..9"), "{printed}");
    let (status, printed) = compile("policy\n\n return output(src_port + dst_port)");
    assert!(
        status == 2 && printed.contains(":3:2") && printed.contains("200000 rules"),
        "{printed}"
    );
    Ok(())
}
