//! BGP's messages (RFC 4271 §4).

mod attributes;
mod notification;
mod open;
mod update;
mod writer;

use routerd_config::Family;

pub use self::notification::Notification;
pub use self::open::Open;
pub use self::update::{Dialect, Prefixes, Update};
pub use self::writer::{Announcement, end_of_rib, withdraw};

const MARKER: [u8; 16] = [0xff; 16];
const HEADER_LEN: usize = 19;
const MAX_LEN: usize = 4096;
const UNICAST: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Open = 1,
    Update = 2,
    Notification = 3,
    Keepalive = 4,
    /// RFC 2918.
    Refresh = 5,
}

/// Takes the first message off the front of `bytes`, if all of it is there.
pub fn take_message<'a>(bytes: &mut &'a [u8]) -> Result<Option<(Kind, &'a [u8])>, Notification> {
    let Some(&[ref marker @ .., high, low, code]) = bytes.first_chunk::<HEADER_LEN>() else {
        return Ok(None);
    };
    if *marker != MARKER {
        return Err(Notification::NOT_SYNCHRONIZED);
    }
    let (kind, lengths) = match code {
        1 => (Kind::Open, 29..=MAX_LEN),
        2 => (Kind::Update, 23..=MAX_LEN),
        3 => (Kind::Notification, 21..=MAX_LEN),
        4 => (Kind::Keepalive, 19..=19),
        5 => (Kind::Refresh, 23..=MAX_LEN),
        _ => return Err(Notification::BAD_TYPE.with(&[code])),
    };
    let length = usize::from(u16::from_be_bytes([high, low]));
    if !lengths.contains(&length) {
        return Err(Notification::BAD_LENGTH.with(&[high, low]));
    }
    Ok(bytes.split_off(..length).map(|message| (kind, &message[HEADER_LEN..])))
}

pub fn write_message(out: &mut Vec<u8>, kind: Kind, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend(MARKER);
    out.extend([0, 0, kind as u8]);
    body(out);
    let length = (out.len() - start) as u16;
    out[start + MARKER.len()..][..2].copy_from_slice(&length.to_be_bytes());
}

/// The family that a plain ROUTE-REFRESH asks for, if we know it.
pub fn refreshed_family(body: &[u8]) -> Option<Family> {
    let &[high, low, 0, safi] = body else { return None };
    family_of([high, low, safi])
}

fn family_of(code: [u8; 3]) -> Option<Family> {
    [Family::Ipv4, Family::Ipv6].into_iter().find(|&family| code_of(family) == code)
}

/// Its AFI and SAFI.
fn code_of(family: Family) -> [u8; 3] {
    [0, if family == Family::Ipv4 { 1 } else { 2 }, UNICAST]
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

/// A field that follows its length of one or two bytes.
fn take_sized<'a>(bytes: &mut &'a [u8], is_long: bool) -> Option<&'a [u8]> {
    let length =
        if is_long { u16::from_be_bytes(take(bytes)?) } else { take::<1>(bytes)?[0].into() };
    bytes.split_off(..usize::from(length))
}
