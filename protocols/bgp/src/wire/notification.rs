//! The message that ends a session (RFC 4271 §6, RFC 4486).

use std::borrow::Cow;
use std::fmt;

use super::{Kind, write_message};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notification {
    code: u8,
    subcode: u8,
    data: Cow<'static, [u8]>,
}

impl Notification {
    pub const NOT_SYNCHRONIZED: Self = Self::new(1, 1);
    pub const BAD_LENGTH: Self = Self::new(1, 2);
    pub const BAD_TYPE: Self = Self::new(1, 3);
    pub const MALFORMED_OPEN: Self = Self::new(2, 0);
    pub const BAD_VERSION: Self = Self::new(2, 1);
    pub const BAD_AS: Self = Self::new(2, 2);
    pub const BAD_IDENTIFIER: Self = Self::new(2, 3);
    pub const UNKNOWN_PARAMETER: Self = Self::new(2, 4);
    pub const BAD_HOLD_TIME: Self = Self::new(2, 6);
    pub const MISSING_CAPABILITY: Self = Self::new(2, 7);
    pub const MALFORMED_ATTRIBUTES: Self = Self::new(3, 1);
    pub const UNKNOWN_WELL_KNOWN: Self = Self::new(3, 2);
    pub const BAD_OPTIONAL_ATTRIBUTE: Self = Self::new(3, 9);
    pub const BAD_PREFIX: Self = Self::new(3, 10);
    pub const HOLD_EXPIRED: Self = Self::new(4, 0);
    pub const OUT_OF_TURN: Self = Self::new(5, 0);
    pub const TOO_MANY_PREFIXES: Self = Self::new(6, 1);
    pub const SHUTDOWN: Self = Self::new(6, 2);
    pub const DECONFIGURED: Self = Self::new(6, 3);
    pub const REJECTED: Self = Self::new(6, 5);
    pub const RECONFIGURED: Self = Self::new(6, 6);
    pub const COLLISION: Self = Self::new(6, 7);
    pub const SEND_HOLD_EXPIRED: Self = Self::new(8, 0);

    const fn new(code: u8, subcode: u8) -> Self {
        Self { code, subcode, data: Cow::Borrowed(&[]) }
    }

    pub fn with(self, data: &[u8]) -> Self {
        Self { data: data[..data.len().min(256)].to_vec().into(), ..self }
    }

    pub fn read(body: &[u8]) -> Self {
        match *body {
            [code, subcode, ref data @ ..] => Self::new(code, subcode).with(data),
            _ => Self::new(0, 0),
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        write_message(&mut out, Kind::Notification, |out| {
            out.extend([self.code, self.subcode].iter().chain(&*self.data));
        });
        out
    }

    pub fn is_collision(&self) -> bool {
        (self.code, self.subcode) == (Self::COLLISION.code, Self::COLLISION.subcode)
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match (self.code, self.subcode) {
            (1, 1) => "the stream is out of step",
            (1, 2) => "a message has a wrong length",
            (1, 3) => "a message has an unknown type",
            (2, 1) => "the BGP version is not supported",
            (2, 2) => "the AS is not the expected one",
            (2, 3) => "the router id is not acceptable",
            (2, 6) => "the hold time is not acceptable",
            (2, 7) => "a needed capability or family is missing",
            (2, _) => "the OPEN message is not acceptable",
            (3, 2) => "an UPDATE has an unknown well-known attribute",
            (3, 10) => "an UPDATE has a malformed prefix",
            (3, _) => "an UPDATE is malformed",
            (4, _) => "the hold time has passed in silence",
            (5, _) => "a message came out of turn",
            (6, 1) => "there are too many prefixes",
            (6, 2) => "the session is shut down",
            (6, 3) => "the neighbour is no longer configured",
            (6, 4) => "the session is reset",
            (6, 5) => "the connection is refused",
            (6, 6) => "the configuration has changed",
            (6, 7) => "another connection is kept",
            (6, _) => "the session is ended",
            (8, _) => "messages are not being read",
            _ => "an unknown error",
        })?;
        write!(f, " ({}/{})", self.code, self.subcode)?;
        // RFC 9003: an operator's own words.
        match (self.code, self.subcode, self.data.split_first()) {
            (6, 2 | 4, Some((1.., words))) => write!(f, ": {:?}", String::from_utf8_lossy(words)),
            _ => Ok(()),
        }
    }
}
