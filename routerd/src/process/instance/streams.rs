//! A protocol's TCP connections, and the sockets on which it listens for more.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, Shutdown};
use std::task::{Context, Poll};
use std::time::Duration;

use nix::libc;
use routerd_config::{Family, Secret};
use routerd_ribmgr::{Event, Protocol, StreamCommand, StreamEvent, StreamId, Time};
use socket2::SockRef;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::Instant;
use tracing::warn;

use super::tcp;

/// Taken from one stream before timers and other streams get their turn.
const READ_LEN: usize = 64 << 10;
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// Closing a socket with unread data resets it, and the other end could lose our last words.
const LINGER: Duration = Duration::from_secs(2);
const MAX_LINGERING: usize = 256;

#[derive(Default)]
pub struct Streams {
    wanted: Option<(u16, Vec<(IpAddr, Secret)>)>,
    listeners: Vec<TcpListener>,
    /// When to listen again after a failure.
    retry_at: Option<Instant>,
    /// Accepted by the kernel, and not yet shown to the protocol.
    arrivals: Vec<TcpStream>,
    accepted: u64,
    open: BTreeMap<StreamId, Stream>,
    lingering: Vec<(Instant, Stream)>,
    buffer: Vec<u8>,
}

struct Stream {
    socket: TcpStream,
    is_connected: bool,
    outbound: Vec<u8>,
    written: usize,
    /// The protocol has more to say once there is room.
    is_sending: bool,
}

impl Streams {
    /// Carries out the protocol's commands, and sends a share of what it has to say.
    pub fn advance(&mut self, now: Time, protocol: &mut (impl Protocol + ?Sized)) {
        loop {
            while let Some(command) = protocol.poll_stream_command() {
                self.obey(now, command, protocol);
            }
            let failed = self.serve(now, protocol, |id, stream, protocol| {
                if stream.is_connected && stream.outbound.is_empty() {
                    stream.is_sending = protocol.poll_stream(now, id, &mut stream.outbound);
                }
                stream.flush()
            });
            if !failed {
                return;
            }
        }
    }

    fn obey(&mut self, now: Time, command: StreamCommand, protocol: &mut (impl Protocol + ?Sized)) {
        let (id, outcome) = match command {
            StreamCommand::Listen { port, keys } => {
                self.wanted = Some((port, keys));
                return self.listen();
            }
            StreamCommand::Close { id, farewell } => {
                let stream = self.open.remove(&id).filter(|it| it.is_connected);
                if let Some(mut stream) = stream.filter(|_| !farewell.is_empty()) {
                    stream.outbound.extend(farewell);
                    if stream.wind_down(&mut self.buffer) && self.lingering.len() < MAX_LINGERING {
                        self.lingering.push((Instant::now() + LINGER, stream));
                    }
                }
                return;
            }
            StreamCommand::Dial { id, local, remote, key, ttl } => {
                let socket = tcp::dial(local, remote, key.as_ref(), ttl);
                (id, socket.map(|it| drop(self.open.insert(id, Stream::new(it, false)))))
            }
            StreamCommand::Keep { id, ttl } => {
                (id, self.open.get(&id).map_or(Ok(()), |it| tcp::limit_hops(&it.socket, ttl)))
            }
        };
        if let Err(error) = outcome {
            self.open.remove(&id);
            report_closed(now, id, &error, protocol);
        }
    }

    fn listen(&mut self) {
        let Some((port, keys)) = &self.wanted else { return };
        let already_reported = self.retry_at.take().is_some();
        self.listeners.clear();
        for family in [Family::Ipv4, Family::Ipv6] {
            match tcp::listen(family, *port, keys) {
                Ok(listener) => self.listeners.push(listener),
                Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => {}
                Err(error) => {
                    if !already_reported {
                        warn!("cannot listen on TCP port {port} for {family}: {error}; retrying");
                    }
                    self.retry_at = Some(Instant::now() + RETRY_DELAY);
                }
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.lingering.first().map(|(until, _)| *until).into_iter().chain(self.retry_at).min()
    }

    pub fn retry(&mut self) {
        let now = Instant::now();
        self.lingering.retain(|(until, _)| *until > now);
        if self.retry_at.is_some_and(|due| due <= now) {
            self.listen();
        }
    }

    pub fn is_lingering(&self) -> bool {
        !self.lingering.is_empty()
    }

    pub async fn ready(&mut self) {
        poll_fn(|cx| {
            self.accept(cx);
            let mut all = self.open.values().chain(self.lingering.iter().map(|(_, it)| it));
            let is_ready = !self.arrivals.is_empty() || all.any(|stream| stream.is_ready(cx));
            if is_ready { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    fn accept(&mut self, cx: &mut Context<'_>) {
        let mut has_failed = false;
        for listener in &self.listeners {
            match listener.poll_accept(cx) {
                Poll::Ready(Ok((socket, _))) => self.arrivals.push(socket),
                Poll::Ready(Err(error)) => {
                    warn!("cannot accept a connection: {error}");
                    has_failed = true;
                }
                Poll::Pending => {}
            }
        }
        // Without a free descriptor it would fail again at once.
        if has_failed {
            self.listeners.clear();
            self.retry_at = Some(Instant::now() + RETRY_DELAY);
        }
    }

    pub fn receive(&mut self, now: Time, protocol: &mut (impl Protocol + ?Sized)) {
        for socket in std::mem::take(&mut self.arrivals) {
            self.accepted += 1;
            let id = StreamId::Accepted(self.accepted);
            if let Ok(opened) = opened(&socket) {
                self.open.insert(id, Stream::new(socket, true));
                protocol.handle_event(now, Event::Stream(id, opened));
            }
        }
        let mut buffer = std::mem::take(&mut self.buffer);
        self.lingering.retain_mut(|(_, stream)| stream.wind_down(&mut buffer));
        self.serve(now, protocol, |id, stream, protocol| {
            if let Some(event) = stream.next_event(&mut buffer)? {
                protocol.handle_event(now, Event::Stream(id, event));
            }
            Ok(())
        });
        self.buffer = buffer;
    }

    /// Closes the streams on which `work` fails, and tells whether there were any.
    fn serve<P: Protocol + ?Sized>(
        &mut self,
        now: Time,
        protocol: &mut P,
        mut work: impl FnMut(StreamId, &mut Stream, &mut P) -> io::Result<()>,
    ) -> bool {
        let before = self.open.len();
        self.open.retain(|&id, stream| {
            let outcome = work(id, stream, protocol);
            outcome.inspect_err(|error| report_closed(now, id, error, protocol)).is_ok()
        });
        self.open.len() < before
    }
}

impl Stream {
    fn new(socket: TcpStream, is_connected: bool) -> Self {
        Self { socket, is_connected, outbound: Vec::new(), written: 0, is_sending: false }
    }

    fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        let writes = !self.is_connected || self.is_sending || !self.outbound.is_empty();
        writes && self.socket.poll_write_ready(cx).is_ready()
            || self.is_connected && self.socket.poll_read_ready(cx).is_ready()
    }

    fn next_event<'a>(&mut self, buffer: &'a mut Vec<u8>) -> io::Result<Option<StreamEvent<'a>>> {
        if !self.is_connected {
            self.socket.take_error()?.map_or(Ok(()), Err)?;
            let opened = opened(&self.socket).ok();
            self.is_connected = opened.is_some();
            return Ok(opened);
        }
        buffer.resize(READ_LEN, 0);
        match self.socket.try_read(buffer) {
            Ok(0) => Err(io::Error::other("the other end closed the connection")),
            Ok(length) => Ok(Some(StreamEvent::Data(&buffer[..length]))),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        while self.written < self.outbound.len() {
            self.written += match self.socket.try_write(&self.outbound[self.written..]) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
                outcome => outcome?,
            };
        }
        self.written = 0;
        self.outbound.clear();
        Ok(())
    }

    /// Sends what is left and discards what comes. False once the other end has closed too.
    fn wind_down(&mut self, buffer: &mut Vec<u8>) -> bool {
        let had_more = !self.outbound.is_empty();
        self.is_sending = false;
        let mut step = || {
            self.flush()?;
            if had_more && self.outbound.is_empty() {
                SockRef::from(&self.socket).shutdown(Shutdown::Write)?;
            }
            self.next_event(buffer).map(drop)
        };
        step().is_ok()
    }
}

fn opened(socket: &TcpStream) -> io::Result<StreamEvent<'static>> {
    Ok(StreamEvent::Opened { local: socket.local_addr()?.ip(), remote: socket.peer_addr()?.ip() })
}

fn report_closed(
    now: Time,
    id: StreamId,
    error: &io::Error,
    protocol: &mut (impl Protocol + ?Sized),
) {
    let text = error.to_string().to_lowercase();
    let cause = text.split(" (os error").next().unwrap_or_default();
    protocol.handle_event(now, Event::Stream(id, StreamEvent::Closed(cause)));
}
