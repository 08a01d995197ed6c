//! The flows that routes and policy rules can express.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use routerd_config::Family;

use crate::field::{IPV4, IPV6};
use crate::{Action, Condition, Field, Instructions, Match, port};

/// What a router can do with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Routed {
    Drop,
    Normal,
    /// With no MAC address, the destination itself is on the link.
    Out {
        port: u32,
        mac: Option<[u8; 6]>,
    },
}

impl Routed {
    /// A router counts a hop and sends from its own MAC address whether or not the flow says so.
    pub fn of(instructions: &Instructions) -> Option<Self> {
        if instructions.goto.is_some() || !instructions.write.is_empty() {
            return None;
        }
        let Some((&Action::Output { port, .. }, rewrites)) = instructions.apply.split_last() else {
            return instructions.apply.is_empty().then_some(Self::Drop);
        };
        let mut mac = None;
        for rewrite in rewrites {
            match *rewrite {
                Action::SetField(Field::EthDst, value) => {
                    mac = value.to_be_bytes().last_chunk().copied()
                }
                Action::SetField(Field::EthSrc, _) | Action::DecrementTtl => {}
                _ => return None,
            }
        }
        match port {
            port::NORMAL => rewrites.is_empty().then_some(Self::Normal),
            1..=port::MAX => Some(Self::Out { port, mac }),
            _ => None,
        }
    }
}

/// A match as a policy rule has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rule {
    /// Absent, both.
    pub family: Option<Family>,
    pub in_port: Option<u32>,
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    pub protocol: Option<u8>,
    pub source_port: Option<u16>,
    pub destination_port: Option<u16>,
}

impl Rule {
    pub fn of(matches: &Match) -> Option<Self> {
        let mut rule = Self::default();
        for condition @ Condition { field, value, mask } in matches.conditions() {
            match (field, value) {
                (Field::EthType, IPV4) => rule.family = Some(Family::Ipv4),
                (Field::EthType, IPV6) => rule.family = Some(Family::Ipv6),
                (Field::InPort, _) => rule.in_port = Some(value as u32),
                (Field::Ipv4Src | Field::Ipv6Src, _) => rule.source = Some(condition.prefix()?),
                (Field::Ipv4Dst | Field::Ipv6Dst, _) => {
                    rule.destination = Some(condition.prefix()?)
                }
                // To a rule, zero means "any", and no range may end at the highest port.
                (Field::IpProto, 1..) => rule.protocol = Some(value as u8),
                (Field::TcpSrc | Field::UdpSrc | Field::SctpSrc, 1..0xffff) if mask.is_none() => {
                    rule.source_port = Some(value as u16)
                }
                (Field::TcpDst | Field::UdpDst | Field::SctpDst, 1..0xffff) if mask.is_none() => {
                    rule.destination_port = Some(value as u16)
                }
                _ => return None,
            }
        }
        Some(rule)
    }

    /// Whether it looks at nothing but where a packet is going.
    pub fn is_by_destination(&self) -> bool {
        *self == Self { family: self.family, destination: self.destination, ..Self::default() }
    }

    pub fn families(&self) -> impl Iterator<Item = Family> {
        [Family::Ipv4, Family::Ipv6]
            .into_iter()
            .filter(|&family| self.family.is_none_or(|only| only == family))
    }
}

impl Match {
    /// The longest prefixes, one for each family, that hold every destination that it takes.
    pub fn destinations(&self) -> Vec<IpNet> {
        let stated = self
            .conditions()
            .find(|condition| matches!(condition.field, Field::Ipv4Dst | Field::Ipv6Dst));
        match (
            stated.and_then(|condition| prefix(condition, false)),
            self.mask().get(Field::EthType),
            self.value().get(Field::EthType),
        ) {
            (Some(prefix), ..) => vec![prefix],
            (_, 0, _) => vec![Family::Ipv4.default_route(), Family::Ipv6.default_route()],
            (.., IPV4) => vec![Family::Ipv4.default_route()],
            (.., IPV6) => vec![Family::Ipv6.default_route()],
            _ => Vec::new(),
        }
    }
}

impl Condition {
    /// The addresses that it takes, if it is on an address and they are a prefix.
    pub fn prefix(self) -> Option<IpNet> {
        prefix(self, true)
    }
}

/// The leading part of an address's mask; if `exactly`, that must be all of it.
fn prefix(Condition { field, value, mask }: Condition, exactly: bool) -> Option<IpNet> {
    let mask = mask.unwrap_or(field.ones()) << (128 - field.bits());
    let address = if field.bits() == 32 {
        IpAddr::from(Ipv4Addr::from_bits(value as u32))
    } else {
        Ipv6Addr::from_bits(value).into()
    };
    let prefix = IpNet::new(address, mask.leading_ones() as u8).ok()?.trunc();
    (!exactly || mask.leading_ones() == mask.count_ones()).then_some(prefix)
}

/// Flows name neighbours by MAC address, and routes by IP address. This is an address that no
/// host has, which a permanent neighbour entry ties to the MAC address.
pub fn stand_in(family: Family, mac: [u8; 6]) -> IpAddr {
    let number = mac.iter().fold(0u64, |number, &byte| number << 8 | u64::from(byte));
    match family {
        // In 240.0.0.0/5, which is reserved.
        Family::Ipv4 => Ipv4Addr::from_bits(
            0xf000_0000 | (number.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 37) as u32,
        )
        .into(),
        Family::Ipv6 => {
            Ipv6Addr::from_bits(0xfe80 << 112 | 0xf10 << 48 | u128::from(number)).into()
        }
    }
}
