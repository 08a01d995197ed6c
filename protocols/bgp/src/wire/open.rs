//! The OPEN message and its capabilities (RFC 5492).

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use routerd_config::Family;
use routerd_config::bgp::AS_TRANS;

use super::{Kind, Notification, code_of, family_of, take, take_sized, write_message};

const VERSION: u8 = 4;
const CAPABILITIES: u8 = 2;
/// RFC 9072: parameters with lengths of two bytes follow.
const EXTENDED: u8 = 255;
const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const FOUR_OCTET_AS: u8 = 65;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Open {
    pub autonomous_system: u32,
    pub hold_seconds: u16,
    pub router_id: Ipv4Addr,
    pub families: BTreeSet<Family>,
    pub has_four_octets: bool,
}

impl Open {
    pub fn read(mut body: &[u8]) -> Result<Self, Notification> {
        let malformed = || Notification::MALFORMED_OPEN;
        let [version, as_high, as_low, hold_high, hold_low] =
            take(&mut body).ok_or_else(malformed)?;
        if version != VERSION {
            return Err(Notification::BAD_VERSION.with(&[0, VERSION]));
        }
        let mut open = Self {
            autonomous_system: u16::from_be_bytes([as_high, as_low]).into(),
            hold_seconds: u16::from_be_bytes([hold_high, hold_low]),
            router_id: take(&mut body).ok_or_else(malformed)?.into(),
            families: BTreeSet::new(),
            has_four_octets: false,
        };
        let is_extended = matches!(body, [1..=255, EXTENDED, ..]);
        body = if is_extended { &body[2..] } else { body };
        let parameters = take_sized(&mut body, is_extended).filter(|_| body.is_empty());
        let (mut parameters, mut names_families) = (parameters.ok_or_else(malformed)?, false);
        while let Some([kind]) = take(&mut parameters) {
            let mut list = take_sized(&mut parameters, is_extended).ok_or_else(malformed)?;
            if kind != CAPABILITIES {
                return Err(Notification::UNKNOWN_PARAMETER);
            }
            while let Some([code]) = take(&mut list) {
                match (code, take_sized(&mut list, false).ok_or_else(malformed)?) {
                    (MULTIPROTOCOL, &[high, low, _, safi]) => {
                        names_families = true;
                        open.families.extend(family_of([high, low, safi]));
                    }
                    (FOUR_OCTET_AS, &[a, b, c, d]) => {
                        open.autonomous_system = u32::from_be_bytes([a, b, c, d]);
                        open.has_four_octets = true;
                    }
                    (MULTIPROTOCOL | FOUR_OCTET_AS, _) => return Err(malformed()),
                    _ => {}
                }
            }
        }
        open.families.extend((!names_families).then_some(Family::Ipv4));
        Ok(open)
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let mut capabilities = vec![ROUTE_REFRESH, 0];
        for [high, low, safi] in self.families.iter().copied().map(code_of) {
            capabilities.extend([MULTIPROTOCOL, 4, high, low, 0, safi]);
        }
        if self.has_four_octets {
            capabilities.extend([FOUR_OCTET_AS, 4]);
            capabilities.extend(self.autonomous_system.to_be_bytes());
        }
        write_message(out, Kind::Open, |out| {
            out.push(VERSION);
            out.extend(two_octets(self.autonomous_system));
            out.extend(self.hold_seconds.to_be_bytes());
            out.extend(self.router_id.octets());
            out.extend([capabilities.len() as u8 + 2, CAPABILITIES, capabilities.len() as u8]);
            out.extend(capabilities);
        });
    }
}

pub(super) fn two_octets(number: u32) -> [u8; 2] {
    u16::try_from(number).unwrap_or(AS_TRANS as u16).to_be_bytes()
}
