//! Real packets through flows, in each data-plane mode.

use anyhow::Result;
use routerd_lab::{Node, wait_until};

use crate::packet::Packet;
use crate::rig::{
    PATIENCE, SERVICE, add_flow, await_ports, await_reply, await_text, config, ofctl, reaches,
    refusal, reload, start, to_host,
};

fn kill(router: &Node, name: &str) -> Result<()> {
    router.run(&format!("kill -KILL {}", router.process_pid(name)?)).map(drop)
}

fn steers_drops_and_leaves_to_routing(mode: &str) -> Result<()> {
    let Some(lab) = start(&config(mode, ""))? else { return Ok(()) };
    let (r, h1) = (&lab["r"], &lab["h1"]);
    await_reply(h1, "10.0.2.2")?;
    await_reply(h1, "2001:db8:2::2")?;

    // The barrier behind each change has been answered, so there is nothing to wait for.
    add_flow(r, &format!("priority=5,ip,nw_dst=192.0.2.0/24,actions={}", to_host(2)))?;
    assert!(reaches(h1, SERVICE));
    add_flow(r, &format!("priority=6,tcp,nw_dst={SERVICE},tp_dst=5201,actions={}", to_host(3)))?;
    lab["h3"].run("iperf3 --server --daemon --logfile /run/iperf")?;
    await_text(&lab["h3"], "ss -ltn", "5201")?;
    h1.run(&format!("iperf3 --client {SERVICE} --bytes 2M"))?;

    add_flow(r, "priority=1,in_port=1,actions=drop")?;
    assert!(
        !reaches(h1, "10.0.2.2")
            && !reaches(h1, "2001:db8:2::2")
            && reaches(&lab["h3"], "10.0.2.2")
    );
    add_flow(r, "priority=2,ipv6,ipv6_dst=2001:db8:2::/48,actions=normal")?;
    add_flow(r, "priority=2,ip,nw_src=10.0.1.2,actions=normal")?;
    h1.run("ip neighbour flush all")?;
    assert!(reaches(h1, "2001:db8:2::2") && reaches(h1, "10.0.3.2"));

    kill(r, "fastpath")?;
    await_reply(h1, SERVICE)?;
    ofctl(r, "del-flows", "")?;
    assert!(!reaches(h1, SERVICE) && reaches(h1, "10.0.2.2"));
    add_flow(r, "in_port=1,ip,actions=drop")?;
    kill(r, "openflow.a")?;
    await_reply(h1, "10.0.2.2")?;
    assert!(!r.run("ip rule; ip -6 rule")?.contains("proto") && !r.log().contains("refused part"));
    Ok(())
}

#[test]
fn in_kernel_mode() -> Result<()> {
    steers_drops_and_leaves_to_routing("kernel")
}

#[test]
fn in_xdp_mode() -> Result<()> {
    steers_drops_and_leaves_to_routing("xdp")
}

#[test]
fn in_af_xdp_mode() -> Result<()> {
    steers_drops_and_leaves_to_routing("af-xdp")
}

#[test]
fn only_what_a_flow_might_match_leaves_the_driver() -> Result<()> {
    let Some(lab) = start(&config("xdp", ""))? else { return Ok(()) };
    let (r, h1) = (&lab["r"], &lab["h1"]);
    await_reply(h1, "10.0.2.2")?;
    add_flow(r, "priority=0,actions=normal")?;
    add_flow(r, "in_port=3,ip,actions=drop")?;
    add_flow(r, &format!("ip,nw_dst={SERVICE},actions={}", to_host(2)))?;
    let counts = || {
        r.json("routerd show dataplane --json")
            .map(|status| ["forwarded", "to_flows"].map(|key| status[key].as_u64().unwrap()))
    };
    let before = counts()?;
    h1.run(&format!("ping -f -c 100 10.0.2.2 && ping -f -c 30 {SERVICE}"))?;
    let after = counts()?;
    // The hosts' multicast reports have extension headers, which only a worker reads.
    assert!(
        after[0] - before[0] == 230 && (30..50).contains(&(after[1] - before[1])),
        "{before:?} {after:?}"
    );
    Ok(())
}

#[test]
fn jumbo_frames_cross_a_flow() -> Result<()> {
    let Some(lab) = start(&config("xdp", ""))? else { return Ok(()) };
    for (node, interface) in [("r", "eth1"), ("r", "eth2"), ("h1", "eth1"), ("h2", "eth1")] {
        lab[node].run(&format!("ip link set {interface} mtu 9500"))?;
    }
    add_flow(&lab["r"], &format!("ip,nw_dst={SERVICE},actions={}", to_host(2)))?;
    await_reply(&lab["h1"], &format!("-M do -s 9400 {SERVICE}"))
}

#[test]
fn a_packet_out_goes_to_a_port_or_to_routing() -> Result<()> {
    let Some(lab) = start(&config("xdp", ""))? else { return Ok(()) };
    let datagram = Packet::datagram([2, 0, 0, 0, 1, 1], "10.0.1.2", "10.0.2.2").hex();
    for (count, (in_port, actions)) in
        (1..).zip([("1", to_host(2)), ("1", "normal".into()), ("controller", "normal".into())])
    {
        ofctl(
            &lab["r"],
            "packet-out",
            &format!("'in_port={in_port},packet={datagram},actions={actions}'"),
        )?;
        await_text(
            &lab["h2"],
            "nstat -asz UdpNoPorts | tr -s ' '",
            &format!("UdpNoPorts {count} "),
        )?;
    }
    Ok(())
}

#[test]
fn flows_outlive_a_flap_too_short_for_the_agent_to_hear_of() -> Result<()> {
    let Some(lab) = start(&config("kernel", ""))? else { return Ok(()) };
    let r = &lab["r"];
    add_flow(r, &format!("ip,nw_dst={SERVICE},actions={}", to_host(2)))?;
    let rib = r.process_pid("rib")?;
    for flap in [
        "ip link set eth2 down && ip link set eth2 up",
        "ip -4 address flush dev eth2 && ip address add 10.0.2.1/24 dev eth2",
    ] {
        r.run(&format!("kill -STOP {rib} && {flap} && kill -CONT {rib}"))?;
        await_reply(&lab["h1"], SERVICE)?;
    }
    Ok(())
}

#[test]
fn kernel_mode_names_the_mode_that_a_flow_needs_and_a_reload_keeps_the_rest() -> Result<()> {
    let Some(lab) = start(&config("kernel", ""))? else { return Ok(()) };
    let r = &lab["r"];
    add_flow(r, &format!("ip,nw_dst={SERVICE},actions={}", to_host(2)))?;
    assert!(refusal(r, "ip,actions=controller")?.contains("OFPBAC_BAD_TYPE"));
    assert!(refusal(r, "dl_vlan=5,actions=drop")?.contains("OFPBMC_BAD_FIELD"));
    assert!(r.log().contains("mode to be \"xdp\" or \"af-xdp\""));
    r.set_link("eth2", false)?;
    r.set_link("eth2", true)?;
    await_reply(&lab["h1"], SERVICE)?;
    reload(r, &config("xdp", ""))?;
    await_ports(r)?;
    add_flow(r, "dl_vlan=5,actions=drop")?;
    assert!(reaches(&lab["h1"], SERVICE) && !r.run("ip rule")?.contains("proto"));
    reload(r, &config("kernel", ""))?;
    wait_until("the rules", PATIENCE, || {
        r.run("ip rule").is_ok_and(|rules| rules.contains(SERVICE))
    })?;
    assert!(!ofctl(r, "dump-flows", "")?.contains("vlan"));
    r.stop_daemon()?;
    assert!(
        !r.run("ip rule; ip route show table all; ip neighbour show nud permanent")?
            .contains("proto 201")
    );
    Ok(())
}
