//! Packs prefixes into as few UPDATEs as will hold them. Each function returns how many it wrote.

use std::net::IpAddr;

use ipnet::IpNet;
use routerd_config::Family;

use super::attributes::{LONG, MP_REACH, MP_UNREACH, OPTIONAL, write_all};
use super::{Dialect, HEADER_LEN, Kind, MAX_LEN, code_of, write_message};
use crate::Path;

/// The two length fields, an IPv6 MP_REACH_NLRI up to its prefixes, and the longest prefix.
const MAX_FRAMING: usize = HEADER_LEN + 4 + 25 + 17;

/// One set of attributes, encoded.
pub struct Announcement {
    attributes: Vec<u8>,
    next_hop: IpAddr,
}

impl Announcement {
    /// `None` if the attributes leave no room for a prefix.
    pub fn new(path: &Path, dialect: Dialect) -> Option<Self> {
        let mut attributes = Vec::with_capacity(64);
        write_all(&mut attributes, path, dialect);
        (attributes.len() + MAX_FRAMING <= MAX_LEN)
            .then_some(Self { attributes, next_hop: path.next_hop })
    }

    pub fn write(&self, out: &mut Vec<u8>, prefixes: &[IpNet]) -> u64 {
        write_until_done(out, prefixes, |out, prefixes, end| {
            out.extend([0, 0]);
            let IpAddr::V6(next_hop) = self.next_hop else {
                sized(out, |out| out.extend(&self.attributes));
                return pack(out, prefixes, end);
            };
            // RFC 7606 §5.1: the prefixes come first, so that they are found whatever follows.
            sized(out, |out| {
                multiprotocol(out, MP_REACH, |out| {
                    out.push(16);
                    out.extend(next_hop.octets());
                    out.push(0);
                    pack(out, prefixes, end - self.attributes.len());
                });
                out.extend(&self.attributes);
            });
        })
    }
}

pub fn withdraw(out: &mut Vec<u8>, family: Family, prefixes: &[IpNet]) -> u64 {
    write_until_done(out, prefixes, |out, prefixes, end| withdrawal(out, family, prefixes, end))
}

pub fn end_of_rib(out: &mut Vec<u8>, family: Family) -> u64 {
    write_message(out, Kind::Update, |out| withdrawal(out, family, &mut &[][..], usize::MAX));
    1
}

fn withdrawal(out: &mut Vec<u8>, family: Family, prefixes: &mut &[IpNet], end: usize) {
    if family == Family::Ipv4 {
        sized(out, |out| pack(out, prefixes, end - 2));
        out.extend([0, 0]);
    } else {
        out.extend([0, 0]);
        sized(out, |out| multiprotocol(out, MP_UNREACH, |out| pack(out, prefixes, end)));
    }
}

/// `body` takes prefixes off the front, and must not let `out` grow past the length that it is given.
fn write_until_done(
    out: &mut Vec<u8>,
    mut prefixes: &[IpNet],
    body: impl Fn(&mut Vec<u8>, &mut &[IpNet], usize),
) -> u64 {
    let mut count = 0;
    while !prefixes.is_empty() {
        let end = out.len() + MAX_LEN;
        write_message(out, Kind::Update, |out| body(out, &mut prefixes, end));
        count += 1;
    }
    count
}

fn multiprotocol(out: &mut Vec<u8>, code: u8, value: impl FnOnce(&mut Vec<u8>)) {
    out.extend([OPTIONAL | LONG, code]);
    sized(out, |out| {
        out.extend(code_of(Family::Ipv6));
        value(out);
    });
}

fn sized(out: &mut Vec<u8>, content: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len() + 2;
    out.extend([0, 0]);
    content(out);
    let length = (out.len() - start) as u16;
    out[start - 2..start].copy_from_slice(&length.to_be_bytes());
}

fn pack(out: &mut Vec<u8>, prefixes: &mut &[IpNet], end: usize) {
    while let Some((prefix, rest)) = prefixes.split_first() {
        let octets = usize::from(prefix.prefix_len().div_ceil(8));
        if out.len() + 1 + octets > end {
            return;
        }
        out.push(prefix.prefix_len());
        match prefix.addr() {
            IpAddr::V4(address) => out.extend(&address.octets()[..octets]),
            IpAddr::V6(address) => out.extend(&address.octets()[..octets]),
        }
        *prefixes = rest;
    }
}
