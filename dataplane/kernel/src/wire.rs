//! Route and next-hop messages, written and read in place.

use std::net::IpAddr;

use ipnet::IpNet;
use libc::{RTA_DST, RTA_GATEWAY, RTA_METRICS, RTA_MULTIPATH, RTA_OIF, RTA_PRIORITY, RTA_TABLE};
use netlink_packet_core::{NLA_F_NESTED, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use routerd_config::Family;
use routerd_netlink::numbers::{PROTOCOL, RTNH_F_ONLINK};
use routerd_netlink::{Batch, attributes};
use routerd_ribmgr::{Forwarding, Hop, Interfaces};

use crate::METRIC;

pub const RTM_NEWNEXTHOP: u16 = 104;
pub const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;
const RTM_GETNEXTHOPBUCKET: u16 = 118;
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTA_NH_ID: u16 = 30;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_GROUP_TYPE: u16 = 3;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_RES_GROUP: u16 = 12;
const NHA_RES_GROUP_BUCKETS: u16 = 1;
const NHA_RES_GROUP_IDLE_TIMER: u16 = 2;
const RESILIENT: [u8; 2] = 1u16.to_ne_bytes();
const RTAX_MTU: u16 = 2;

pub const CREATE: u16 = NLM_F_CREATE | NLM_F_EXCL;
pub const REPLACE: u16 = NLM_F_CREATE | NLM_F_REPLACE;

/// A route of the main table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub prefix: IpNet,
    pub protocol: u8,
    pub metric: u32,
    pub object: Option<u32>,
    /// Left as [`Forwarding::Kernel`] for a route of ours that has an object.
    pub forwarding: Forwarding,
}

impl Route {
    pub fn is_ours(&self) -> bool {
        (self.protocol, self.metric) == (PROTOCOL, METRIC)
    }

    /// `None` for another table, a cached route, or the kernel's own route to a subnet.
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let (&[family, length, source_length, tos, table, protocol, _, kind], rest) =
            payload.split_first_chunk()?;
        let (flags, rest) = rest.split_first_chunk()?;
        let family = family_of(family)?;
        let (mut table, mut metric, mut object) = (u32::from(table), 0, None);
        let mut destination = family.default_route().addr();
        for (kind, value) in attributes(rest) {
            match kind {
                RTA_DST => destination = address(value)?,
                RTA_TABLE => table = number(value)?,
                RTA_PRIORITY => metric = number(value)?,
                RTA_NH_ID => object = number(value),
                _ => {}
            }
        }
        let cached = u32::from_ne_bytes(*flags) & libc::RTM_F_CLONED != 0;
        if cached || table != u32::from(libc::RT_TABLE_MAIN) || protocol == libc::RTPROT_KERNEL {
            return None;
        }
        let prefix = IpNet::new(destination, length).ok()?;
        let mut route = Self { prefix, protocol, metric, object, forwarding: Forwarding::Kernel };
        let known_by_object = route.is_ours() && object.is_some();
        if source_length == 0 && tos == 0 && !known_by_object {
            route.forwarding = match kind {
                libc::RTN_BLACKHOLE => Forwarding::Drop,
                libc::RTN_UNICAST => plain_hops(rest).unwrap_or(Forwarding::Kernel),
                _ => Forwarding::Kernel,
            };
        }
        Some(route)
    }
}

/// The hops of a route, unless it does more than send a packet to one of them, all alike.
fn plain_hops(route: &[u8]) -> Option<Forwarding> {
    let mut hops = Vec::new();
    match attributes(route).find(|(kind, _)| *kind == RTA_MULTIPATH) {
        None => hops.push(plain_hop(0, route)?),
        Some((_, mut paths)) => {
            while let Some(&[l0, l1, _, extra_weight, i0, i1, i2, i3]) = paths.first_chunk() {
                let length = usize::from(u16::from_ne_bytes([l0, l1]));
                let nested = paths.get(8..length).filter(|_| extra_weight == 0)?;
                hops.push(plain_hop(u32::from_ne_bytes([i0, i1, i2, i3]), nested)?);
                paths = paths.get(length.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
    let sets_mtu = attributes(route)
        .any(|(kind, metrics)| kind == RTA_METRICS && attributes(metrics).any(|m| m.0 == RTAX_MTU));
    hops.sort_unstable();
    (!sets_mtu && !hops.is_empty()).then(|| Forwarding::Hops(hops.into()))
}

fn plain_hop(ifindex: u32, nested: &[u8]) -> Option<Hop> {
    let mut hop = Hop { gateway: None, ifindex };
    for (kind, value) in attributes(nested) {
        match kind {
            RTA_OIF => hop.ifindex = number(value)?,
            RTA_GATEWAY => hop.gateway = address(value),
            RTA_VIA | RTA_ENCAP => return None,
            _ => {}
        }
    }
    (hop.ifindex != 0).then_some(hop)
}

/// A next-hop object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Object {
    Single(Family, Hop),
    Group(Sharing, Vec<u32>),
}

/// Which members of a group get traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    Equal,
    /// The first that is left. The kernel removes a member with its link, so this fails over
    /// without us. It is a resilient group of one bucket, which goes to the heaviest member.
    First,
}

impl Object {
    /// One of our objects and its id. One that was changed past recognition is an empty group.
    pub fn parse_ours(payload: &[u8]) -> Option<(u32, Self)> {
        let (&[family, _, PROTOCOL, ..], rest) = payload.split_first_chunk::<8>()? else {
            return None;
        };
        let (mut id, mut hop, mut members) = (None, Hop { gateway: None, ifindex: 0 }, Vec::new());
        let mut sharing = Sharing::Equal;
        for (kind, value) in attributes(rest) {
            match kind {
                NHA_ID => id = number(value),
                NHA_GROUP_TYPE if value == RESILIENT => sharing = Sharing::First,
                NHA_OIF => hop.ifindex = number(value)?,
                NHA_GATEWAY => hop.gateway = address(value),
                NHA_GROUP => members.extend(value.chunks_exact(8).filter_map(number)),
                _ => {}
            }
        }
        Some((
            id?,
            family_of(family)
                .map_or(Self::Group(sharing, members), |family| Self::Single(family, hop)),
        ))
    }

    pub fn write(&self, batch: &mut Batch, id: u32, flags: u16, interfaces: &Interfaces) {
        let mut header = [0, 0, PROTOCOL, 0, 0, 0, 0, 0];
        if let Self::Single(family, hop) = self {
            header[0] = family_number(*family);
            header[4..].copy_from_slice(&u32::from(hop_flags(hop, interfaces)).to_ne_bytes());
        }
        batch.begin(RTM_NEWNEXTHOP, flags, &header);
        batch.attribute(NHA_ID, &id.to_ne_bytes());
        match self {
            Self::Single(_, hop) => write_hop(batch, hop, NHA_OIF, NHA_GATEWAY),
            Self::Group(sharing, members) => {
                let entry = |(place, id): (usize, &u32)| {
                    let is_heavy = *sharing == Sharing::First && place == 0;
                    [id.to_ne_bytes(), [if is_heavy { u8::MAX } else { 0 }, 0, 0, 0]]
                };
                let entries = members.iter().enumerate().flat_map(entry).flatten();
                batch.attribute(NHA_GROUP, &entries.collect::<Vec<u8>>());
                if *sharing == Sharing::First {
                    batch.attribute(NHA_GROUP_TYPE, &RESILIENT);
                    // With no idle time, a bucket moves at once however busy it is.
                    let buckets = [6, NHA_RES_GROUP_BUCKETS, 1, 0];
                    let idle_time = [8, NHA_RES_GROUP_IDLE_TIMER, 0, 0];
                    let nested = [buckets, idle_time].map(|words| words.map(u16::to_ne_bytes));
                    batch.attribute(
                        NHA_RES_GROUP | NLA_F_NESTED,
                        nested.as_flattened().as_flattened(),
                    );
                }
            }
        }
    }
}

pub fn bucket_query() -> Batch {
    let mut batch = Batch::default();
    batch.begin(RTM_GETNEXTHOPBUCKET, 0, &[0; 8]);
    batch
}

pub fn delete_object(batch: &mut Batch, id: u32) {
    batch.begin(RTM_DELNEXTHOP, 0, &[0; 8]);
    batch.attribute(NHA_ID, &id.to_ne_bytes());
}

pub fn object_query() -> Batch {
    let mut batch = Batch::default();
    batch.begin(RTM_GETNEXTHOP, 0, &[0; 8]);
    batch
}

/// Asks for a family's routes: those of one protocol, or with zero all.
pub fn route_query(family: Family, protocol: u8) -> Batch {
    let mut batch = Batch::default();
    let header = [family_number(family), 0, 0, 0, 0, protocol, 0, 0, 0, 0, 0, 0];
    batch.begin(libc::RTM_GETROUTE, 0, &header);
    batch
}

/// The kernel deletes a route only if its protocol and metric match ours.
pub fn delete_route(batch: &mut Batch, prefix: IpNet) {
    begin_route(
        batch,
        libc::RTM_DELROUTE,
        0,
        prefix,
        [libc::RT_SCOPE_NOWHERE, libc::RTN_UNSPEC, 0],
    );
}

pub fn object_route(batch: &mut Batch, flags: u16, prefix: IpNet, object: u32) {
    begin_route(batch, libc::RTM_NEWROUTE, flags, prefix, [0, libc::RTN_UNICAST, 0]);
    batch.attribute(RTA_NH_ID, &object.to_ne_bytes());
}

/// A route that spells out its hops; with none, a blackhole.
pub fn plain_route(
    batch: &mut Batch,
    flags: u16,
    prefix: IpNet,
    hops: &[Hop],
    interfaces: &Interfaces,
) {
    let shape = match hops {
        [] => [0, libc::RTN_BLACKHOLE, 0],
        [Hop { gateway: None, .. }] => [libc::RT_SCOPE_LINK, libc::RTN_UNICAST, 0],
        [hop] => [0, libc::RTN_UNICAST, hop_flags(hop, interfaces)],
        _ => [0, libc::RTN_UNICAST, 0],
    };
    begin_route(batch, libc::RTM_NEWROUTE, flags, prefix, shape);
    match hops {
        [] => {}
        [hop] => write_hop(batch, hop, RTA_OIF, RTA_GATEWAY),
        _ => {
            let mut paths = Vec::new();
            for hop in hops {
                let nested =
                    hop.gateway.map_or(0, |g| 4 + with_octets(g, |octets| octets.len() as u16));
                paths.extend((8 + nested).to_ne_bytes());
                paths.extend([hop_flags(hop, interfaces), 0]);
                paths.extend(hop.ifindex.to_ne_bytes());
                if let Some(gateway) = hop.gateway {
                    paths.extend([nested.to_ne_bytes(), RTA_GATEWAY.to_ne_bytes()].as_flattened());
                    with_octets(gateway, |octets| paths.extend(octets));
                }
            }
            batch.attribute(RTA_MULTIPATH, &paths);
        }
    }
}

fn begin_route(batch: &mut Batch, request: u16, flags: u16, prefix: IpNet, shape: [u8; 3]) {
    let [scope, kind, hop_flags] = shape;
    let family = family_number(Family::of(prefix.addr()));
    let fixed = [family, prefix.prefix_len(), 0, 0, libc::RT_TABLE_MAIN, PROTOCOL, scope, kind];
    let mut header = [0; 12];
    header[..8].copy_from_slice(&fixed);
    header[8..].copy_from_slice(&u32::from(hop_flags).to_ne_bytes());
    batch.begin(request, flags, &header);
    batch.address(RTA_DST, prefix.addr());
    batch.attribute(RTA_PRIORITY, &METRIC.to_ne_bytes());
}

fn write_hop(batch: &mut Batch, hop: &Hop, interface_kind: u16, gateway_kind: u16) {
    batch.attribute(interface_kind, &hop.ifindex.to_ne_bytes());
    if let Some(gateway) = hop.gateway {
        batch.address(gateway_kind, gateway);
    }
}

/// The kernel must be told to trust a gateway that lies in none of the interface's subnets.
fn hop_flags(hop: &Hop, interfaces: &Interfaces) -> u8 {
    let mut addresses = interfaces.get(hop.ifindex).into_iter().flat_map(|link| &link.addresses);
    match hop.gateway {
        Some(IpAddr::V6(gateway)) if gateway.is_unicast_link_local() => 0,
        Some(gateway) if !addresses.any(|address| address.subnet.contains(&gateway)) => {
            RTNH_F_ONLINK
        }
        _ => 0,
    }
}

fn with_octets<T>(address: IpAddr, consume: impl FnOnce(&[u8]) -> T) -> T {
    match address {
        IpAddr::V4(address) => consume(&address.octets()),
        IpAddr::V6(address) => consume(&address.octets()),
    }
}

fn family_number(family: Family) -> u8 {
    (if family == Family::Ipv4 { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

fn family_of(number: u8) -> Option<Family> {
    [Family::Ipv4, Family::Ipv6].into_iter().find(|&family| family_number(family) == number)
}

fn number(value: &[u8]) -> Option<u32> {
    value.first_chunk().copied().map(u32::from_ne_bytes)
}

fn address(value: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(value)
        .map(IpAddr::from)
        .or(<[u8; 16]>::try_from(value).map(IpAddr::from))
        .ok()
}
