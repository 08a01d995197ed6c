//! One TCP connection, with or without TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown};
use std::task::Context;

use routerd_ribmgr::StreamEvent;
use socket2::SockRef;
use tokio::net::TcpStream;
use tokio_rustls::rustls::Connection;

use crate::channels::check_caller;

/// Taken from one stream before timers and other streams get their turn.
const READ_LEN: usize = 64 << 10;
/// What rustls reads at once.
const TLS_READ_LEN: usize = 4 << 10;

pub struct Stream {
    pub socket: TcpStream,
    pub remote: IpAddr,
    tls: Option<Box<Connection>>,
    is_connected: bool,
    /// Whether the handshakes are over, and the protocol has been told.
    pub is_open: bool,
    pub outbound: Vec<u8>,
    written: usize,
    /// The protocol has more to say once there is room.
    pub is_sending: bool,
}

struct Nonblocking<'a>(&'a TcpStream);

impl Read for Nonblocking<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.try_read(buffer)? {
            0 => Err(io::Error::other("the other end closed the connection")),
            length => Ok(length),
        }
    }
}

impl Write for Nonblocking<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.try_write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn unless_blocked<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Stream {
    pub fn new(
        socket: TcpStream,
        remote: IpAddr,
        tls: Option<Connection>,
        is_connected: bool,
    ) -> Self {
        let (tls, outbound) = (tls.map(Box::new), Vec::new());
        Self {
            socket,
            remote,
            tls,
            is_connected,
            is_open: false,
            outbound,
            written: 0,
            is_sending: false,
        }
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        let has_records = self.tls.as_ref().is_some_and(|tls| tls.wants_write());
        let writes =
            !self.is_connected || self.is_sending || has_records || !self.outbound.is_empty();
        writes && self.socket.poll_write_ready(cx).is_ready()
            || self.is_connected && self.socket.poll_read_ready(cx).is_ready()
    }

    /// Tells of what has happened since the last time.
    pub fn receive(
        &mut self,
        buffer: &mut Vec<u8>,
        mut tell: impl FnMut(StreamEvent<'_>),
    ) -> io::Result<()> {
        if !self.is_connected {
            self.socket.take_error()?.map_or(Ok(()), Err)?;
            self.is_connected = self.socket.peer_addr().is_ok();
        }
        let length = match &mut self.tls {
            _ if !self.is_connected => return Ok(()),
            Some(tls) => decrypt(tls, &self.socket, buffer)?,
            // The protocol may want to refuse the stream before it hears anything on it.
            None if !self.is_open => 0,
            None => {
                buffer.resize(READ_LEN, 0);
                unless_blocked(Nonblocking(&self.socket).read(buffer))?.unwrap_or(0)
            }
        };
        if !self.is_open && self.tls.as_ref().is_none_or(|tls| !tls.is_handshaking()) {
            self.tls.iter().try_for_each(|tls| check_caller(tls, self.remote))?;
            tell(StreamEvent::Opened {
                local: self.socket.local_addr()?.ip(),
                remote: self.remote,
            });
            self.is_open = true;
        }
        if length > 0 {
            tell(StreamEvent::Data(&buffer[..length]));
        }
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let mut socket = Nonblocking(&self.socket);
        while self.is_connected {
            let rest = &self.outbound[self.written..];
            let step = match &mut self.tls {
                Some(tls) if tls.wants_write() => tls.write_tls(&mut socket).map(|_| 0),
                _ if rest.is_empty() => break,
                Some(tls) => tls.writer().write(rest),
                None => socket.write(rest),
            };
            let Some(length) = unless_blocked(step)? else { return Ok(()) };
            self.written += length;
        }
        self.written = 0;
        self.outbound.clear();
        Ok(())
    }

    /// Sends what is left and discards what comes. False once the other end has closed too.
    pub fn wind_down(&mut self, buffer: &mut Vec<u8>) -> bool {
        let had_more = !self.outbound.is_empty();
        self.is_sending = false;
        let mut step = || {
            self.flush()?;
            if had_more && self.outbound.is_empty() {
                SockRef::from(&self.socket).shutdown(Shutdown::Write)?;
            }
            self.receive(buffer, |_| {})
        };
        step().is_ok()
    }
}

/// Returns how much it has put in the buffer.
fn decrypt(tls: &mut Connection, socket: &TcpStream, buffer: &mut Vec<u8>) -> io::Result<usize> {
    buffer.clear();
    for _ in 0..READ_LEN / TLS_READ_LEN {
        match unless_blocked(tls.read_tls(&mut Nonblocking(socket)))? {
            Some(0) => return Err(io::Error::other("the other end closed the connection")),
            Some(_) => {}
            None => break,
        }
        if let Err(error) = tls.process_new_packets() {
            // The alert tells the other end why.
            while tls.write_tls(&mut Nonblocking(socket)).is_ok_and(|length| length > 0) {}
            return Err(io::Error::other(format!("TLS: {error}")));
        }
        unless_blocked(tls.reader().read_to_end(buffer))?;
    }
    Ok(buffer.len())
}
