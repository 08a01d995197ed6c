//! A packet's header fields, and sets of their values.
//!
//! An IPv4 address stands as its IPv4-mapped IPv6 address, so that every field is one line of numbers.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::problem::Complaint;
use crate::{Family, net};

const MAPPED: u128 = 0xffff << 32;
const PROTOCOLS: [(&str, u128); 5] =
    [("icmp", 1), ("tcp", 6), ("udp", 17), ("icmpv6", 58), ("sctp", 132)];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Header {
    Dst,
    Src,
    Proto,
    SrcPort,
    DstPort,
    Dscp,
}

impl Header {
    pub const ALL: [Self; 6] =
        [Self::Dst, Self::Src, Self::Proto, Self::SrcPort, Self::DstPort, Self::Dscp];

    pub fn name(self) -> &'static str {
        ["dst", "src", "proto", "src_port", "dst_port", "dscp"][self as usize]
    }

    pub(super) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|header| header.name() == name)
    }

    pub fn max(self) -> u128 {
        [u128::MAX, u128::MAX, 0xff, 0xffff, 0xffff, 0x3f][self as usize]
    }

    pub fn is_address(self) -> bool {
        matches!(self, Self::Dst | Self::Src)
    }

    /// Only TCP, UDP and SCTP packets have these.
    pub fn is_port(self) -> bool {
        matches!(self, Self::SrcPort | Self::DstPort)
    }
}

pub fn number_of(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => MAPPED | u128::from(address.to_bits()),
        IpAddr::V6(address) => address.to_bits(),
    }
}

pub(super) fn address_of(number: u128) -> IpAddr {
    Ipv6Addr::from_bits(number).to_canonical()
}

/// A set of numbers: first and last of ranges that are in order, and do not touch.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ranges(pub(super) Vec<(u128, u128)>);

impl FromIterator<(u128, u128)> for Ranges {
    fn from_iter<I: IntoIterator<Item = (u128, u128)>>(ranges: I) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().filter(|(first, last)| first <= last).collect();
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let touches = next.0 <= kept.1.saturating_add(1);
            kept.1 = if touches { kept.1.max(next.1) } else { kept.1 };
            touches
        });
        Self(ranges)
    }
}

impl Ranges {
    pub fn between(first: u128, last: u128) -> Self {
        [(first, last)].into_iter().collect()
    }

    pub fn of_family(family: Family) -> Self {
        let last = MAPPED | u128::from(u32::MAX);
        match family {
            Family::Ipv4 => Self::between(MAPPED, last),
            Family::Ipv6 => Self(vec![(0, MAPPED - 1), (last + 1, u128::MAX)]),
        }
    }

    pub fn of_prefix(prefix: IpNet) -> Self {
        let whole = Self::between(number_of(prefix.network()), number_of(prefix.broadcast()));
        whole.and(&Self::of_family(Family::of(prefix.addr())))
    }

    pub fn protocols_with_ports() -> Self {
        Self(vec![(6, 6), (17, 17), (132, 132)])
    }

    pub fn parts(&self) -> &[(u128, u128)] {
        &self.0
    }

    pub fn contains(&self, number: u128) -> bool {
        self.0
            .get(self.0.partition_point(|range| range.1 < number))
            .is_some_and(|it| it.0 <= number)
    }

    pub fn and(&self, other: &Self) -> Self {
        let (few, many) = if self.0.len() <= other.0.len() { (self, other) } else { (other, self) };
        let common = few.0.iter().flat_map(|&(first, last)| {
            let later = &many.0[many.0.partition_point(|range| range.1 < first)..];
            later
                .iter()
                .take_while(move |it| it.0 <= last)
                .map(move |it| (first.max(it.0), last.min(it.1)))
        });
        Self(common.collect())
    }

    /// The fewest aligned blocks that make it up, each as its first number and its count of free bits.
    pub fn blocks(&self) -> impl Iterator<Item = (u128, u32)> {
        self.0.iter().flat_map(|&(first, last)| {
            let mut next = Some(first);
            std::iter::from_fn(move || {
                let start = next.filter(|&start| start <= last)?;
                let room = (last - start).checked_add(1).map_or(128, u128::ilog2);
                let free = start.trailing_zeros().min(room);
                next = 1u128.checked_shl(free).and_then(|size| start.checked_add(size));
                Some((start, free))
            })
        })
    }

    /// For addresses of one family.
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.blocks().map(|(first, free)| {
            let address = address_of(first);
            IpNet::new_assert(address, IpNet::from(address).prefix_len() - free as u8)
        })
    }

    pub(super) fn show(&self, header: Header) -> String {
        let part = |&(first, last): &(u128, u128)| match PROTOCOLS.iter().find(|it| it.1 == first) {
            Some((name, _)) if header == Header::Proto && first == last => (*name).to_owned(),
            _ if first == last => first.to_string(),
            _ => format!("{first}..{last}"),
        };
        let of_family = |family| match self.and(&Self::of_family(family)) {
            own if own == Self::of_family(family) => vec![family.default_route().to_string()],
            own => Vec::from_iter(own.0.iter().map(|&(first, last)| {
                match Vec::from_iter(Self::between(first, last).prefixes().take(2))[..] {
                    [only] => only.to_string(),
                    _ => format!("{}..{}", address_of(first), address_of(last)),
                }
            })),
        };
        match header.is_address() {
            true => [Family::Ipv4, Family::Ipv6].map(of_family).concat().join(","),
            false => Vec::from_iter(self.0.iter().map(part)).join(","),
        }
    }
}

/// Reads a number, a protocol, an address, a prefix or `FIRST..LAST`, and tells whether it is of addresses.
pub(super) fn literal(text: &str) -> Result<(Ranges, bool), Complaint> {
    let point = |text: &str| match PROTOCOLS.iter().find(|(name, _)| *name == text) {
        Some(&(_, number)) => Ok((number, false)),
        None if text.contains(['.', ':']) => net::address(text).map(|it| (number_of(it), true)),
        None => text.parse::<u32>().map(|it| (it.into(), false)).map_err(|_| {
            Complaint::from(format!(
                "`{text}` is not a number up to {}, a protocol or an address",
                u32::MAX
            ))
        }),
    };
    if text.contains('/') {
        return Ok((Ranges::of_prefix(net::prefix(text)?), true));
    }
    let (first, last) = text.split_once("..").unwrap_or((text, text));
    match (point(first)?, point(last)?) {
        ((first, one), (last, other)) if one == other && first <= last => {
            Ok((Ranges::between(first, last), one))
        }
        _ => {
            Err(format!("`{text}` is not a range from a lower value to a higher of its kind")
                .into())
        }
    }
}

pub(super) fn is_protocol(name: &str) -> bool {
    PROTOCOLS.iter().any(|(own, _)| *own == name)
}

/// The literal, if it is one that the header can have.
pub(super) fn literal_of(header: Header, text: &str) -> Result<Ranges, Complaint> {
    match literal(text)? {
        (ranges, kind)
            if kind == header.is_address() && ranges.0.iter().all(|it| it.1 <= header.max()) =>
        {
            Ok(ranges)
        }
        _ if header.is_address() => {
            Err(format!("`{}` is an address, and `{text}` is not", header.name()).into())
        }
        _ => Err(format!("`{}` is a number from 0 to {}", header.name(), header.max()).into()),
    }
}
