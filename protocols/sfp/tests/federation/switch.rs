//! A policy's flows in the data plane's own tables, with real frames.

use routerd_config::sfp::{Header, Packet};
use routerd_flows::{AgentId, Exit, Flow, FlowId, Match, Plane, Scratch, WrittenFlow};
use routerd_sfp::Policy;

const ENTRANCE: u32 = 1_000_000;
pub const PORTS: u32 = 64;

#[derive(Debug, PartialEq, Eq)]
pub enum Fate {
    Dropped,
    Routed,
    Port(u32),
}

pub struct Switch(Plane);

impl Switch {
    pub fn with(policy: &Policy) -> Self {
        Self::of(policy.flows_alone().unwrap())
    }

    pub fn of(flows: Vec<WrittenFlow>) -> Self {
        let mut plane = Plane::default();
        plane.set_ports(
            AgentId(1),
            (1..=PORTS).chain([ENTRANCE]).map(|port| (port, port)).collect(),
        );
        for (id, WrittenFlow { table, priority, matches, instructions, .. }) in (0..).zip(flows) {
            assert_eq!(
                Match::new(matches.conditions()),
                Ok(matches),
                "OpenFlow cannot say this match"
            );
            let flow = Flow {
                id: FlowId(id),
                table,
                priority,
                matches,
                instructions,
                cookie: 0,
                written: id,
                traffic: Default::default(),
            };
            plane.put(AgentId(1), flow);
        }
        Self(plane)
    }

    pub fn fate(&self, packet: &Packet) -> Fate {
        let mut fates = Vec::new();
        self.0.draft().process(&mut Scratch::default(), ENTRANCE, &frame(packet), |exit, _| {
            match exit {
                Exit::Interface(port) => fates.push(Fate::Port(port)),
                Exit::Routing(_) => fates.push(Fate::Routed),
                Exit::Controller(..) | Exit::Lost => {}
            }
        });
        assert!(fates.len() <= 1);
        fates.pop().unwrap_or(Fate::Dropped)
    }
}

fn frame(packet: &Packet) -> Vec<u8> {
    let [dst, src, proto, src_port, dst_port, dscp] =
        Header::ALL.map(|it| packet.0[it as usize].to_be_bytes());
    let (class, proto) = (dscp[15] << 2, proto[15]);
    let network = match packet.0[0] >> 32 {
        0xffff => {
            [&[8, 0, 0x45, class, 0, 40, 0, 0, 0, 0, 64, proto, 0, 0][..], &src[12..], &dst[12..]]
                .concat()
        }
        _ => [&[0x86, 0xdd, 0x60 | class >> 4, class << 4, 0, 0, 0, 20, proto, 64][..], &src, &dst]
            .concat(),
    };
    [&[2; 12][..], &network, &src_port[14..], &dst_port[14..], &[0; 8], &[0x50], &[0; 7]].concat()
}
