//! The policy rules, routes and neighbours that stand for flows in the kernel.

use std::collections::BTreeSet;
use std::io;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use routerd_config::Family;
use routerd_flows::{Rule, stand_in};
use routerd_netlink::numbers::{
    FRA_DPORT_RANGE, FRA_DST, FRA_GOTO, FRA_IIFNAME, FRA_IP_PROTO, FRA_PRIORITY, FRA_PROTOCOL,
    FRA_SPORT_RANGE, FRA_SRC, FRA_TABLE, PROTOCOL, RTMSG_LENGTH, RTNH_F_ONLINK,
};
use routerd_netlink::{Batch, Drained, Monitor, Socket, attributes};

use crate::kernel::dump_route;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Verb {
    Lookup(u32),
    Goto(u32),
    Nothing,
    Drop,
}

/// An interface and a MAC address on it.
pub(super) type Neighbor = (u32, [u8; 6]);

/// Each sorts before all that it relies on.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Object {
    Rule {
        preference: u32,
        family: Family,
        interface: Option<String>,
        rule: Rule,
        verb: Verb,
    },
    /// A default route, alone in its table.
    Route {
        table: u32,
        family: Family,
        neighbor: Neighbor,
    },
    StandIn {
        family: Family,
        neighbor: Neighbor,
    },
}

/// Keeps a set of objects in the kernel until it is dropped.
pub(super) struct Installed {
    socket: Socket,
    objects: BTreeSet<Object>,
    pub link_news: Monitor,
}

impl Installed {
    /// Removes the rules that a killed process left.
    pub fn open() -> io::Result<Self> {
        let (mut socket, mut removals) = (Socket::open()?, Batch::default());
        let leftovers = dump_route(&mut socket, libc::RTM_GETRULE, &[0; RTMSG_LENGTH], |rule| {
            let is_ours = |attribute| attribute == (FRA_PROTOCOL, &[PROTOCOL][..]);
            attributes(rule.get(RTMSG_LENGTH..)?).any(is_ours).then(|| rule.to_vec())
        });
        // A kernel without policy routing has none.
        leftovers.iter().flatten().for_each(|rule| removals.begin(libc::RTM_DELRULE, 0, rule));
        socket.execute(&mut removals)?;
        let link_news = Monitor::open(&[libc::RTNLGRP_LINK, libc::RTNLGRP_IPV4_IFADDR])?;
        Ok(Self { socket, objects: BTreeSet::new(), link_news })
    }

    /// A link that goes down or loses its last address, however briefly, loses its routes and
    /// neighbours. Returns whether there is more news.
    pub fn restore(&mut self) -> io::Result<bool> {
        let drained = self.link_news.drain(|_| {})?;
        let mut batch = Batch::default();
        let on_links =
            self.objects.iter().rev().take_while(|it| !matches!(it, Object::Rule { .. }));
        on_links.for_each(|object| object.write(&mut batch, true));
        // Those on a link that is still down are refused, and its return will be news again.
        self.socket.execute(&mut batch)?;
        Ok(drained == Drained::More)
    }

    /// Adds before it removes.
    pub fn replace(&mut self, wanted: BTreeSet<Object>) {
        let is_missing = |object: &&Object| !self.objects.contains(object);
        let mut batch = Batch::default();
        let additions = wanted
            .iter()
            .rev()
            .filter(is_missing)
            .map(|object| object.write(&mut batch, true))
            .count();
        self.objects.difference(&wanted).for_each(|object| object.write(&mut batch, false));
        self.objects = wanted;
        let problem = match self.socket.execute(&mut batch) {
            Ok(refusals) => refusals
                .into_iter()
                .find(|(place, _)| *place < additions)
                .map(|(_, refusal)| refusal.into()),
            Err(error) => Some(error),
        };
        if let Some(error) = problem {
            tracing::warn!("the kernel refused part of the flows: {error}");
        }
    }
}

impl Drop for Installed {
    fn drop(&mut self) {
        self.replace(BTreeSet::new());
    }
}

impl Object {
    fn write(&self, batch: &mut Batch, adds: bool) {
        // Each kind's number for a removal follows that for an addition.
        let mut begin = |kind: u16, flags, header: [u8; 12]| {
            batch.begin(kind + u16::from(!adds), if adds { flags } else { 0 }, &header)
        };
        match *self {
            Self::Rule { preference, family, ref interface, rule, verb } => {
                let (action, target) = match verb {
                    Verb::Lookup(table) => (1, Some((FRA_TABLE, table))),
                    Verb::Goto(preference) => (2, Some((FRA_GOTO, preference))),
                    Verb::Nothing => (3, None),
                    Verb::Drop => (6, None),
                };
                let [to, from] = [rule.destination, rule.source]
                    .map(|prefix| prefix.map_or(0, |prefix| prefix.prefix_len()));
                begin(
                    libc::RTM_NEWRULE,
                    NLM_F_CREATE,
                    [number(family), to, from, 0, 0, 0, 0, action, 0, 0, 0, 0],
                );
                batch.attribute(FRA_PROTOCOL, &[PROTOCOL]);
                for (kind, value) in [(FRA_PRIORITY, preference)].into_iter().chain(target) {
                    batch.attribute(kind, &value.to_ne_bytes());
                }
                interface.iter().for_each(|name| {
                    batch.attribute(FRA_IIFNAME, &[name.as_bytes(), &[0]].concat())
                });
                write_selectors(batch, rule);
            }
            Self::Route { table, family, neighbor: (ifindex, mac) } => {
                let mut header =
                    [number(family), 0, 0, 0, 0, PROTOCOL, 0, libc::RTN_UNICAST, 0, 0, 0, 0];
                header[8..].copy_from_slice(
                    &u32::from(if family == Family::Ipv4 { RTNH_F_ONLINK } else { 0 })
                        .to_ne_bytes(),
                );
                begin(libc::RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, header);
                batch.attribute(libc::RTA_TABLE, &table.to_ne_bytes());
                batch.attribute(libc::RTA_OIF, &ifindex.to_ne_bytes());
                batch.address(libc::RTA_GATEWAY, stand_in(family, mac));
            }
            Self::StandIn { family, neighbor: (ifindex, mac) } => {
                let mut header = [number(family), 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
                header[4..8].copy_from_slice(&ifindex.to_ne_bytes());
                header[8..10].copy_from_slice(&libc::NUD_PERMANENT.to_ne_bytes());
                begin(libc::RTM_NEWNEIGH, NLM_F_CREATE | NLM_F_REPLACE, header);
                batch.address(libc::NDA_DST, stand_in(family, mac));
                batch.attribute(libc::NDA_LLADDR, &mac);
            }
        }
    }
}

fn write_selectors(batch: &mut Batch, rule: Rule) {
    for (kind, prefix) in [(FRA_DST, rule.destination), (FRA_SRC, rule.source)] {
        prefix.iter().for_each(|prefix| batch.address(kind, prefix.addr()));
    }
    rule.protocol.iter().for_each(|&protocol| batch.attribute(FRA_IP_PROTO, &[protocol]));
    for (kind, port) in
        [(FRA_SPORT_RANGE, rule.source_port), (FRA_DPORT_RANGE, rule.destination_port)]
    {
        port.iter().for_each(|port| batch.attribute(kind, [port.to_ne_bytes(); 2].as_flattened()));
    }
}

fn number(family: Family) -> u8 {
    (if family == Family::Ipv4 { libc::AF_INET } else { libc::AF_INET6 }) as u8
}
