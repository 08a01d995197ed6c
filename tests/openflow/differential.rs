//! Random tables and packets: what really leaves routerd is what `ofproto/trace` says should.

use std::io::{BufRead, BufReader, Read};
use std::os::fd::AsRawFd;
use std::process::Stdio;

use anyhow::{Context, Result};
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::bind;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use routerd_lab::testing::{OVS, start_open_vswitch};
use routerd_lab::{Lab, Node};
use socket2::{Domain, Socket, Type};

use crate::packet::{Packet, TCP, UDP};
use crate::rig::{config, ofctl, start};

const TABLES: usize = 3;
const PACKETS: usize = 100;
const MARKER: &[u8] = b"a packet under test";
/// One goes in at each port after the packets, and comes out of every port.
const LAST: [u8; 60] = [0x98; 60];

const IPV4: [&str; 4] = ["10.1.0.1", "10.1.0.2", "10.2.0.1", "172.16.0.1"];
const IPV6: [&str; 3] = ["2001:db8::1", "2001:db8::2", "2001:db8:f::1"];

/// A port, and a frame that leaves by it.
type Departure = (usize, Vec<u8>);

struct Dice(Xoshiro256PlusPlus);

impl Dice {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(0..choices.len())]
    }

    /// Each of the options, with a chance of one in `odds`.
    fn some(&mut self, options: Vec<String>, odds: u32) -> Vec<String> {
        options.into_iter().filter(|_| self.0.random_ratio(1, odds)).collect()
    }

    fn packet(&mut self, number: usize) -> Packet {
        let addresses: &[&str] = self.pick(&[&IPV4[..], &IPV6]);
        Packet {
            macs: [(); 2].map(|()| [2, 9, 0, 0, self.pick(&[0, 1]), self.pick(&[1, 2])]),
            tag: self.pick(&[None, None, None, Some(5), Some(3 << 13 | 6)]),
            traffic_class: self.pick(&[0, 40]),
            protocol: self.pick(&[TCP, UDP]),
            ports: [(); 2].map(|()| self.pick(&[53, 80])),
            payload: [MARKER, &number.to_be_bytes()].concat(),
            ..Packet::datagram([0; 6], self.pick(addresses), self.pick(addresses))
        }
    }

    fn flow(&mut self, priority: usize) -> String {
        let (table, kind) =
            (priority % TABLES, self.pick(&["", "ip", "ipv6", "tcp", "udp", "tcp6", "udp6"]));
        let (side, mac_side) = (self.pick(&["src", "dst"]), self.pick(&["src", "dst"]));
        let mut matches = vec![
            format!("in_port={}", self.pick(&[1, 2, 3])),
            format!(
                "eth_{mac_side}=02:09:00:00:{}",
                self.pick(&["00:01", "01:00/ff:ff:ff:ff:ff:00"])
            ),
            format!("metadata={}", self.pick(&["0/1", "1/1", "2"])),
        ];
        let mut changes =
            vec![format!("set_field:02:09:00:00:01:02->eth_{}", self.pick(&["src", "dst"]))];
        if kind.ends_with('6') {
            matches.push(format!(
                "ipv6_{side}={}{}",
                self.pick(&IPV6),
                self.pick(&["", "/48", "/::ff"])
            ));
            changes.push(format!(
                "set_field:{}->ipv6_{}",
                self.pick(&IPV6),
                self.pick(&["src", "dst"])
            ));
        } else if !kind.is_empty() {
            matches.push(format!(
                "nw_{side}={}{}",
                self.pick(&IPV4),
                self.pick(&["", "/16", "/255.0.0.255"])
            ));
            changes.push(format!(
                "set_field:{}->ip_{}",
                self.pick(&IPV4),
                self.pick(&["src", "dst"])
            ));
        }
        if !kind.is_empty() {
            matches.push(format!("ip_dscp={}", self.pick(&[0, 10])));
            changes
                .extend(["dec_ttl".into(), format!("set_field:{}->ip_dscp", self.pick(&[0, 10]))]);
        }
        if let Some(transport @ ("tcp" | "udp")) = kind.get(..3) {
            matches.push(format!(
                "{transport}_{}={}",
                self.pick(&["src", "dst"]),
                self.pick(&[53, 80])
            ));
            changes.push(format!("set_field:{}->{transport}_{side}", self.pick(&[53, 80])));
        }
        let (tag, retag) = self.pick(&[
            ("", ""),
            ("", ""),
            ("", ""),
            ("vlan_vid=0", "push_vlan:0x8100,set_field:4101->vlan_vid"),
            ("dl_vlan=5", "pop_vlan"),
            ("dl_vlan=6,dl_vlan_pcp=3", "set_field:4101->vlan_vid,set_field:1->vlan_pcp"),
        ]);
        let outputs = |dice: &mut Self| {
            vec![dice.pick(&["output:1", "output:2", "output:3", "in_port"]).to_owned()]
        };
        let applied = [outputs(self), changes.clone(), vec![retag.into()], outputs(self)].concat();
        let written = [self.some(changes, 3), outputs(self)].concat().join(",");
        let mut instructions = vec![
            format!("write_actions({written})"),
            format!("write_metadata:{}/3", self.pick(&[1, 2])),
        ];
        instructions.extend(
            (table + 1..TABLES)
                .take(1)
                .map(|next| format!("goto_table:{}", self.pick(&[next, TABLES - 1]))),
        );
        let actions = [
            self.some(applied, 2),
            self.some(vec!["clear_actions".into()], 8),
            self.some(instructions, 2),
        ]
        .concat();
        let matches = [vec![kind.into(), tag.into()], self.some(matches, 4)].concat();
        format!(
            "table={table},priority={},{},actions={}\n",
            priority + 1,
            matches.join(","),
            actions.join(",")
        )
    }
}

/// What Open vSwitch would send for each packet, which arrives on the port of its number.
fn predict(switch: &Node, flows: &str, packets: &[Packet]) -> Result<Vec<Departure>> {
    let traces = packets.iter().enumerate().map(|(n, packet)| {
        format!("ovs-appctl ofproto/trace br in_port={} {}\n", n % 3 + 1, packet.hex())
    });
    switch.replace_file("/run/flows", flows)?;
    switch.replace_file("/run/traces", traces.collect::<String>())?;
    let printed = switch.run(&format!("{OVS} ovs-ofctl del-flows br && ovs-ofctl -O OpenFlow13 add-flows br /run/flows && sh -e /run/traces"))?;
    let ports = switch.run(&format!("{OVS} ovs-appctl dpif/show"))?;
    let verdicts: Vec<&str> =
        printed.lines().filter_map(|line| line.strip_prefix("Datapath actions: ")).collect();
    assert_eq!(verdicts.len(), packets.len());
    let mut departures = Vec::new();
    for (verdict, mut packet) in verdicts.into_iter().zip(packets.to_vec()) {
        let mut depth = 0;
        let between_actions = |letter| {
            depth += i32::from(letter == '(') - i32::from(letter == ')');
            letter == ',' && depth == 0
        };
        for action in verdict.split(between_actions).filter(|action| *action != "drop") {
            match (1..=3).find(|n| ports.contains(&format!("p{n} {n}/{action}:"))) {
                Some(port) => departures.push((port, packet.frame())),
                None => packet.apply(action),
            }
        }
    }
    Ok(departures)
}

fn observe(lab: &Lab, flows: &str, packets: &[Packet]) -> Result<Vec<Departure>> {
    let router = &lab["r"];
    router.replace_file(
        "/run/flows",
        format!("{flows}priority=999,dl_type=0x9898,actions=1,2,3,in_port"),
    )?;
    ofctl(router, "del-flows", "")?;
    ofctl(router, "add-flows", "/run/flows")?;
    let hosts = ["h1", "h2", "h3"].map(|name| &lab[name]);
    let mut captures = Vec::new();
    for host in hosts {
        // Only libpcap puts back the tags that the kernel takes off.
        let arguments =
            "60 tcpdump -i eth1 -Q in -s 256 -B 8192 --immediate-mode -U -w -".split(' ');
        let mut capture = host
            .command("timeout")
            .args(arguments)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        BufReader::new(capture.stderr.as_mut().unwrap()).read_line(&mut String::new())?;
        captures.push(capture);
    }
    for (first, host) in hosts.into_iter().enumerate() {
        send(
            host,
            packets.iter().skip(first).step_by(3).map(Packet::frame).chain([LAST.into()]).collect(),
        )?;
    }
    let mut departures = Vec::new();
    for (port, mut capture) in (1..).zip(captures) {
        let (mut stream, mut awaited) = (capture.stdout.take().unwrap(), 3);
        let mut read = |length| {
            let mut bytes = vec![0; length];
            stream.read_exact(&mut bytes).context("the last frames did not arrive").map(|()| bytes)
        };
        read(24)?;
        while awaited > 0 {
            let length = u32::from_ne_bytes(read(16)?[8..12].try_into()?);
            let frame = read(length as usize)?;
            awaited -= usize::from(frame == LAST);
            departures.extend(
                frame.windows(MARKER.len()).any(|window| window == MARKER).then_some((port, frame)),
            );
        }
        router.run(&format!("kill {}", capture.id()))?;
        capture.wait()?;
    }
    Ok(departures)
}

fn send(host: &Node, frames: Vec<Vec<u8>>) -> Result<()> {
    host.enter(|| {
        let mut entries = getifaddrs()?.filter(|entry| entry.interface_name == "eth1");
        let link =
            entries.find_map(|entry| entry.address?.as_link_addr().copied()).context("no eth1")?;
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        bind(socket.as_raw_fd(), &link)?;
        frames.iter().try_for_each(|frame| Ok(socket.send(frame).map(drop)?))
    })?
}

#[test]
fn every_frame_leaves_as_open_vswitch_says() -> Result<()> {
    let Some(lab) = start(&config("xdp", ""))? else { return Ok(()) };
    // The switch has links of its own, and only lodges at this host.
    let switch = &lab["h3"];
    switch.run("for n in 1 2 3; do ip link add p$n type veth peer name q$n || exit 1; done")?;
    start_open_vswitch(switch, "system", &["p1", "p2", "p3"])?;
    let mut total = 0;
    for seed in 0..12 {
        let mut dice = Dice(Xoshiro256PlusPlus::seed_from_u64(seed));
        // The largest tables have more masks than the XDP program's filter.
        let mut flows: String =
            (0..[15, 60, 180][seed as usize % 3]).map(|priority| dice.flow(priority)).collect();
        // After a miss in a later table routerd routes, while Open vSwitch runs the action set.
        flows += "table=1,priority=0,actions=goto_table:2\ntable=2,priority=0,actions=\n";
        let packets: Vec<Packet> = (0..PACKETS).map(|number| dice.packet(number)).collect();
        let [mut theirs, mut ours] =
            [predict(switch, &flows, &packets)?, observe(&lab, &flows, &packets)?];
        theirs.sort();
        ours.sort();
        let odd = theirs
            .iter()
            .find(|it| !ours.contains(it))
            .or(ours.iter().find(|it| !theirs.contains(it)));
        assert!(
            theirs == ours,
            "seed {seed}: {} against {} frames, and only one sent {odd:02x?}\n{flows}",
            theirs.len(),
            ours.len()
        );
        total += ours.len();
    }
    assert!(total > 6 * PACKETS, "only {total} frames were compared");
    Ok(())
}
