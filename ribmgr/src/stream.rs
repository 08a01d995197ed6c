//! TCP connections, as a protocol without sockets sees them.

use std::net::{IpAddr, SocketAddr};

use routerd_config::Secret;
use routerd_config::openflow::Tls;

/// The protocol numbers the streams that it dials, and the host those that it accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum StreamId {
    Dialed(u64),
    Accepted(u64),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StreamCommand {
    /// On every address, and in place of any earlier port. Whoever has a key must sign with it
    /// (RFC 2385).
    Listen {
        port: u16,
        keys: Vec<(IpAddr, Secret)>,
    },
    /// Later streams use mutual TLS, and each end's certificate must name its address. Only the
    /// `callers` get as far as a handshake.
    Secure {
        tls: Tls,
        callers: Vec<IpAddr>,
    },
    Dial {
        id: StreamId,
        local: Option<IpAddr>,
        remote: SocketAddr,
        key: Option<Secret>,
        ttl: u8,
    },
    /// Takes an accepted stream on. Otherwise it is to be closed.
    Keep {
        id: StreamId,
        ttl: u8,
    },
    /// Nothing more is heard of the stream. What is still unsent goes out first, then `farewell`.
    Close {
        id: StreamId,
        farewell: Vec<u8>,
    },
}

#[derive(Clone, Copy, Debug)]
pub enum StreamEvent<'a> {
    Opened {
        local: IpAddr,
        remote: IpAddr,
    },
    Data(&'a [u8]),
    /// With the cause. It also ends a dial that failed.
    Closed(&'a str),
}
