//! Reading an UPDATE, with the error handling of RFC 7606.
//!
//! A session ends only when the prefixes cannot be found. Any lesser fault costs the routes of this
//! one message, or just the attribute.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use routerd_config::Family;

use super::attributes::{
    AS_PATH, Fault, LONG, MP_REACH, MP_UNREACH, NEXT_HOP, OPTIONAL, ORIGIN, Reader, TRANSITIVE,
    category,
};
use super::{Notification, family_of, take, take_sized};
use crate::Path;

/// What a session's messages depend on.
#[derive(Clone, Copy, Debug)]
pub struct Dialect {
    pub is_external: bool,
    pub has_four_octets: bool,
}

/// Encoded prefixes that are known to be well formed.
#[derive(Clone, Copy)]
pub struct Prefixes<'a> {
    pub family: Family,
    bytes: &'a [u8],
}

impl<'a> Prefixes<'a> {
    fn checked(family: Family, bytes: &'a [u8]) -> Result<Self, Notification> {
        let mut rest = Self { family, bytes };
        while !rest.is_empty() {
            rest.next().ok_or(Notification::BAD_PREFIX)?;
        }
        Ok(Self { family, bytes })
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }
}

impl Iterator for Prefixes<'_> {
    type Item = IpNet;

    fn next(&mut self) -> Option<IpNet> {
        let [length] = take(&mut self.bytes)?;
        let (mut octets, given) =
            ([0; 16], self.bytes.split_off(..usize::from(length.div_ceil(8)))?);
        octets.get_mut(..given.len())?.copy_from_slice(given);
        let address = match (self.family, octets) {
            (Family::Ipv4, [a, b, c, d, ..]) => IpAddr::from([a, b, c, d]),
            (Family::Ipv6, _) => octets.into(),
        };
        Some(IpNet::new(address, length).ok()?.trunc())
    }
}

pub struct Update<'a> {
    /// From the message's own field, and from the multiprotocol attribute.
    pub withdrawn: [Option<Prefixes<'a>>; 2],
    /// The same, each with its next hop.
    pub announced: [Option<(Prefixes<'a>, IpAddr)>; 2],
    /// Or why the announced routes count as withdrawn.
    pub path: Result<Path, &'static str>,
    pub discarded_attributes: u64,
}

impl<'a> Update<'a> {
    pub fn read(mut body: &'a [u8], dialect: Dialect) -> Result<Self, Notification> {
        let mut field = || take_sized(&mut body, true).ok_or(Notification::MALFORMED_ATTRIBUTES);
        let (withdrawn, mut attributes) = (field()?, field()?);
        let withdrawn = Prefixes::checked(Family::Ipv4, withdrawn)?;
        let announced = Prefixes::checked(Family::Ipv4, body)?;
        let (mut reader, mut seen) = (Reader::new(dialect), [false; 256]);
        let (mut reach, mut unreach, mut fault, mut discarded_attributes) = (None, None, None, 0);
        while !attributes.is_empty() {
            let Some((flags, code, value)) = take_attribute(&mut attributes) else {
                fault = Some("an attribute runs past the end of the list");
                break;
            };
            let is_repeated = std::mem::replace(&mut seen[usize::from(code)], true);
            match code {
                MP_REACH | MP_UNREACH if is_repeated => {
                    return Err(Notification::MALFORMED_ATTRIBUTES);
                }
                MP_REACH | MP_UNREACH => {
                    if flags & (OPTIONAL | TRANSITIVE) != OPTIONAL {
                        fault = Some("a multiprotocol attribute has wrong flags");
                    }
                    match code {
                        MP_REACH => reach = read_reach(value)?,
                        _ => unreach = read_unreach(value)?,
                    }
                }
                _ if is_repeated => discarded_attributes += 1,
                // RFC 4760 §3.
                NEXT_HOP if announced.is_empty() => {}
                _ if flags & OPTIONAL == 0 && category(code).is_none() => {
                    return Err(Notification::UNKNOWN_WELL_KNOWN.with(&[flags, code]));
                }
                _ => match reader.add(flags, code, value) {
                    Ok(()) => {}
                    Err(Fault::Discard) => discarded_attributes += 1,
                    Err(Fault::Withdraw(why)) => fault = Some(why),
                },
            }
        }
        let has = |code: u8| seen[usize::from(code)];
        // RFC 7606 §5.2: the prefixes may be hidden in what could not be read.
        if fault.is_some() && announced.is_empty() && !has(MP_REACH) {
            return Err(Notification::MALFORMED_ATTRIBUTES);
        }
        let is_whole = has(ORIGIN) && has(AS_PATH) && (has(NEXT_HOP) || announced.is_empty());
        let fault = fault.or((!is_whole).then_some("a mandatory attribute is missing"));
        let path = reader.finish();
        Ok(Self {
            withdrawn: [Some(withdrawn), unreach],
            announced: [(!announced.is_empty()).then_some((announced, path.next_hop)), reach],
            path: fault.map_or(Ok(path), Err),
            discarded_attributes,
        })
    }

    /// The family whose first, whole table has now been sent (RFC 4724 §2).
    pub fn end_of_rib(&self) -> Option<Family> {
        let mut lists = self.withdrawn.iter().flatten();
        let is_empty =
            self.announced.iter().all(Option::is_none) && lists.clone().all(Prefixes::is_empty);
        lists.next_back().filter(|_| is_empty).map(|list| list.family)
    }
}

fn take_attribute<'a>(bytes: &mut &'a [u8]) -> Option<(u8, u8, &'a [u8])> {
    let [flags, code] = take(bytes)?;
    Some((flags, code, take_sized(bytes, flags & LONG != 0)?))
}

fn read_unreach(mut value: &[u8]) -> Result<Option<Prefixes<'_>>, Notification> {
    let code = take(&mut value).ok_or(Notification::BAD_OPTIONAL_ATTRIBUTE)?;
    family_of(code).map(|family| Prefixes::checked(family, value)).transpose()
}

fn read_reach(mut value: &[u8]) -> Result<Option<(Prefixes<'_>, IpAddr)>, Notification> {
    let malformed = || Notification::BAD_OPTIONAL_ATTRIBUTE;
    let Some(family) = family_of(take(&mut value).ok_or_else(malformed)?) else { return Ok(None) };
    let field = take_sized(&mut value, false).ok_or_else(malformed)?;
    let next_hop = match (family, field.as_chunks::<16>()) {
        (Family::Ipv4, ([], &[a, b, c, d])) => Ipv4Addr::new(a, b, c, d).into(),
        // RFC 2545 §3. A speaker without a global address leaves that place empty.
        (Family::Ipv6, (&[global, link_local], [])) if global == [0; 16] => link_local.into(),
        (Family::Ipv6, (&[global] | &[global, _], [])) => global.into(),
        _ => return Err(malformed()),
    };
    let _reserved: [u8; 1] = take(&mut value).ok_or_else(malformed)?;
    Ok(Some((Prefixes::checked(family, value)?, next_hop)))
}
