//! A protocol's sockets: one for each endpoint, bound to its interface.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, OwnedFd};
use std::task::Poll;
use std::time::Duration;

use nix::libc;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use routerd_config::Family;
use routerd_ribmgr::{Endpoint, Packet, Transmit, Transport};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::Instant;
use tracing::{debug, warn};

use crate::process::readiness;

/// Neighbours send whole tables in one burst.
const BUFFER_LEN: usize = 4 << 20;
/// Packets taken from one socket before timers and other sockets get their turn.
const BURST: usize = 64;
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// DSCP CS6, network control.
pub const TRAFFIC_CLASS: u32 = 0xc0;

#[derive(Default)]
pub struct Sockets {
    wanted: Vec<Endpoint>,
    /// A protocol has one socket for each interface and family.
    open: BTreeMap<(u32, Family), (Endpoint, AsyncFd<OwnedFd>)>,
    /// When to try again those that would not open.
    retry_at: Option<Instant>,
    datagram: Vec<u8>,
}

impl Sockets {
    pub fn follow(&mut self, endpoints: Vec<Endpoint>) {
        if self.wanted != endpoints {
            self.wanted = endpoints;
            self.open.retain(|_, (endpoint, _)| self.wanted.contains(endpoint));
            self.open_missing();
        }
    }

    pub fn retry_at(&self) -> Option<Instant> {
        self.retry_at
    }

    pub fn retry(&mut self) {
        if self.retry_at.is_some_and(|due| due <= Instant::now()) {
            self.open_missing();
        }
    }

    fn open_missing(&mut self) {
        let already_reported = self.retry_at.take().is_some();
        for endpoint in &self.wanted {
            let key = (endpoint.ifindex, Family::of(endpoint.group));
            if self.open.get(&key).is_some_and(|(open, _)| open == endpoint) {
                continue;
            }
            match open(endpoint) {
                Ok(socket) => drop(self.open.insert(key, (endpoint.clone(), socket))),
                Err(error) => {
                    if !already_reported {
                        let Endpoint { ifindex, transport, .. } = endpoint;
                        warn!(
                            "cannot open {transport} on the interface with index {ifindex}: {error}; retrying"
                        );
                    }
                    self.retry_at = Some(Instant::now() + RETRY_DELAY);
                }
            }
        }
    }

    pub async fn readable(&self) {
        poll_fn(|cx| {
            let ready = self.open.values().any(|(_, socket)| socket.poll_read_ready(cx).is_ready());
            if ready { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    pub fn receive(&mut self, mut handle: impl FnMut(Packet<'_>)) {
        self.datagram.resize(usize::from(u16::MAX), 0);
        for (endpoint, socket) in self.open.values() {
            for _ in 0..BURST {
                let read =
                    |socket: &OwnedFd| receive(socket, endpoint, &mut self.datagram, &mut handle);
                if socket.try_io(Interest::READABLE, read).is_err() {
                    break;
                }
            }
        }
    }

    /// A packet that cannot be sent is lost, as it could be on the wire.
    pub fn send(&self, transmit: Transmit, payload: &[u8]) {
        if let Some((_, socket)) = self.open.get(&(transmit.ifindex, Family::of(transmit.source)))
            && let Err(error) = send(socket.get_ref(), transmit, payload)
        {
            debug!("cannot send to {}: {error}", transmit.destination);
        }
    }
}

fn open(endpoint: &Endpoint) -> io::Result<AsyncFd<OwnedFd>> {
    let local = SocketAddr::new(
        Family::of(endpoint.group).default_route().addr(),
        endpoint.transport.port(),
    );
    let (kind, protocol) = match endpoint.transport {
        Transport::Udp { .. } => (Type::DGRAM, None),
        Transport::Ip { protocol } => (Type::RAW, Some(i32::from(protocol).into())),
    };
    let socket = Socket::new(Domain::for_address(local), kind.nonblocking(), protocol)?;
    let ifindex = NonZeroU32::new(endpoint.ifindex);
    match endpoint.group {
        IpAddr::V4(_) => {
            socket.bind_device_by_index_v4(ifindex)?;
            socket.set_multicast_loop_v4(false)?;
            socket.set_tos_v4(TRAFFIC_CLASS)?;
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
            setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
        }
        IpAddr::V6(_) => {
            socket.set_only_v6(true)?;
            socket.bind_device_by_index_v6(ifindex)?;
            socket.set_multicast_loop_v6(false)?;
            socket.set_tclass_v6(TRAFFIC_CLASS)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
            setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
        }
    }
    for group in endpoint.groups() {
        match group {
            IpAddr::V4(group) => socket
                .join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(endpoint.ifindex))?,
            IpAddr::V6(group) => socket.join_multicast_v6(&group, endpoint.ifindex)?,
        }
    }
    socket.set_recv_buffer_size(BUFFER_LEN)?;
    socket.set_send_buffer_size(BUFFER_LEN)?;
    socket.bind(&local.into())?;
    readiness::watch(socket.into())
}

fn receive(
    socket: &OwnedFd,
    endpoint: &Endpoint,
    datagram: &mut [u8],
    handle: &mut impl FnMut(Packet<'_>),
) -> io::Result<()> {
    // Control messages are aligned as pointers are.
    #[repr(align(8))]
    struct Control([u8; 128]);
    let mut control = Control([0; 128]);
    let mut parts = [IoSliceMut::new(datagram)];
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut control.0),
        MsgFlags::empty(),
    )?;
    let (mut destination, mut ttl) = (endpoint.group, 0);
    for item in message.cmsgs()? {
        match item {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                destination = Ipv4Addr::from_bits(u32::from_be(info.ipi_addr.s_addr)).into();
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                destination = info.ipi6_addr.s6_addr.into()
            }
            ControlMessageOwned::Ipv4Ttl(hops) | ControlMessageOwned::Ipv6HopLimit(hops) => {
                ttl = hops as u8
            }
            _ => {}
        }
    }
    let source = message.address.and_then(|address| {
        let v4 = address.as_sockaddr_in().map(|&v4| SocketAddr::from(v4));
        v4.or(address.as_sockaddr_in6().map(|v6| SocketAddr::new(v6.ip().into(), v6.port())))
    });
    let length = message.bytes;
    let header_len = match endpoint.transport {
        Transport::Udp { .. } => 0,
        Transport::Ip { .. } => 4 * usize::from(datagram[0] & 0x0f),
    };
    if let Some((source, payload)) = source.zip(datagram.get(header_len..length)) {
        handle(Packet { ifindex: endpoint.ifindex, source, destination, ttl, payload });
    }
    Ok(())
}

fn send(socket: &OwnedFd, transmit: Transmit, payload: &[u8]) -> nix::Result<usize> {
    let (ttl, destination) = (i32::from(transmit.ttl), SockaddrStorage::from(transmit.destination));
    let send = |control: &[ControlMessage<'_>]| {
        sendmsg(
            socket.as_raw_fd(),
            &[IoSlice::new(payload)],
            control,
            MsgFlags::empty(),
            Some(&destination),
        )
    };
    match transmit.source {
        IpAddr::V4(source) => {
            let info = libc::in_pktinfo {
                ipi_ifindex: transmit.ifindex as _,
                ipi_spec_dst: libc::in_addr { s_addr: source.to_bits().to_be() },
                ipi_addr: libc::in_addr { s_addr: 0 },
            };
            send(&[ControlMessage::Ipv4PacketInfo(&info), ControlMessage::Ipv4Ttl(&ttl)])
        }
        IpAddr::V6(source) => {
            let ipi6_addr = libc::in6_addr { s6_addr: source.octets() };
            let info = libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: transmit.ifindex };
            send(&[ControlMessage::Ipv6PacketInfo(&info), ControlMessage::Ipv6HopLimit(&ttl)])
        }
    }
}
