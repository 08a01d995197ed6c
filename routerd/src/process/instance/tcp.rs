//! Making TCP sockets, with the signatures of RFC 2385.
#![allow(unsafe_code)]

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::libc;
use routerd_config::{Family, Secret};
use socket2::{Domain, SockAddr, SockAddrStorage, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpStream};

use super::sockets::TRAFFIC_CLASS;

/// `struct tcp_md5sig` of `linux/tcp.h`.
#[repr(C)]
struct Signature {
    peer: SockAddrStorage,
    flags: u8,
    prefix_len: u8,
    key_len: u16,
    ifindex: i32,
    key: [u8; libc::TCP_MD5SIG_MAXKEYLEN],
}

pub fn listen(family: Family, port: u16, keys: &[(IpAddr, Secret)]) -> io::Result<TcpListener> {
    let socket = open(family)?;
    socket.set_reuse_address(true)?;
    for (peer, key) in keys.iter().filter(|(peer, _)| Family::of(*peer) == family) {
        sign(&socket, *peer, key)?;
    }
    socket.bind(&SocketAddr::new(family.default_route().addr(), port).into())?;
    socket.listen(1024)?;
    TcpListener::from_std(socket.into())
}

/// The stream becomes writable when the attempt has ended, for better or worse.
pub fn dial(
    local: Option<IpAddr>,
    remote: SocketAddr,
    key: Option<&Secret>,
    ttl: u8,
) -> io::Result<TcpStream> {
    let socket = open(Family::of(remote.ip()))?;
    set_ttl(&socket, ttl)?;
    if let Some(key) = key {
        sign(&socket, remote.ip(), key)?;
    }
    if let Some(local) = local {
        socket.bind(&SocketAddr::new(local, 0).into())?;
    }
    match socket.connect(&remote.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => TcpStream::from_std(socket.into()),
    }
}

pub fn limit_hops(stream: &TcpStream, ttl: u8) -> io::Result<()> {
    set_ttl(&SockRef::from(stream), ttl)
}

fn set_ttl(socket: &Socket, ttl: u8) -> io::Result<()> {
    match socket.domain()? {
        Domain::IPV4 => socket.set_ttl_v4(ttl.into()),
        _ => socket.set_unicast_hops_v6(ttl.into()),
    }
}

fn open(family: Family) -> io::Result<Socket> {
    let domain = if family == Family::Ipv4 { Domain::IPV4 } else { Domain::IPV6 };
    let socket = Socket::new(domain, Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_nodelay(true)?;
    match family {
        Family::Ipv4 => socket.set_tos_v4(TRAFFIC_CLASS)?,
        Family::Ipv6 => {
            socket.set_only_v6(true)?;
            socket.set_tclass_v6(TRAFFIC_CLASS)?;
        }
    }
    Ok(socket)
}

fn sign(socket: &Socket, peer: IpAddr, key: &Secret) -> io::Result<()> {
    let key = key.expose();
    let mut signature = Signature {
        peer: SockAddr::from(SocketAddr::new(peer, 0)).as_storage(),
        flags: 0,
        prefix_len: 0,
        key_len: key.len() as u16,
        ifindex: 0,
        key: [0; libc::TCP_MD5SIG_MAXKEYLEN],
    };
    signature.key.get_mut(..key.len()).ok_or(io::ErrorKind::InvalidInput)?.copy_from_slice(key);
    // SAFETY: the pointer and the length are those of a live value of the type that the option takes.
    let outcome = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_MD5SIG,
            (&raw const signature).cast(),
            size_of::<Signature>() as libc::socklen_t,
        )
    };
    Ok(nix::Error::result(outcome).map(drop)?)
}
