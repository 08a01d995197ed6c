//! A protocol's TCP connections, and the sockets on which it listens for more.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::net::IpAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use nix::libc;
use routerd_config::{Family, Secret};
use routerd_ribmgr::{Event, Protocol, StreamCommand, StreamEvent, StreamId, Time};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::Instant;
use tokio_rustls::rustls::Connection;
use tracing::warn;

use super::stream::Stream;
use super::tcp;
use crate::channels::Security;

const RETRY_DELAY: Duration = Duration::from_secs(1);
/// Closing a socket with unread data resets it, and the other end could lose our last words.
const LINGER: Duration = Duration::from_secs(2);
const MAX_LINGERING: usize = 256;
/// From one address. A further one takes the place of the oldest.
const MAX_HANDSHAKES: usize = 4;

#[derive(Default)]
pub struct Streams {
    wanted: Option<(u16, Vec<(IpAddr, Secret)>)>,
    /// If the certificates are unusable, no stream opens.
    security: Option<(Result<Security, String>, Vec<IpAddr>)>,
    /// How many callers have failed their handshakes.
    refused: u64,
    listeners: Vec<TcpListener>,
    /// When to listen again after a failure.
    retry_at: Option<Instant>,
    /// Accepted by the kernel, and not yet shown to the protocol.
    arrivals: Vec<(TcpStream, IpAddr)>,
    accepted: u64,
    open: BTreeMap<StreamId, Stream>,
    lingering: Vec<(Instant, Stream)>,
    buffer: Vec<u8>,
}

impl Streams {
    /// Carries out the protocol's commands, and sends a share of what it has to say.
    pub fn advance(&mut self, now: Time, protocol: &mut (impl Protocol + ?Sized)) {
        loop {
            while let Some(command) = protocol.poll_stream_command() {
                self.obey(now, command, protocol);
            }
            let failed = self.serve(now, protocol, |id, stream, protocol| {
                if stream.is_open && stream.outbound.is_empty() {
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
            StreamCommand::Secure { tls, callers } => {
                let security =
                    Security::new(&tls).map_err(|error| format!("cannot use `tls`: {error:#}"));
                return self.security = Some((security, callers));
            }
            StreamCommand::Close { id, farewell } => {
                let stream = self.open.remove(&id).filter(|it| it.is_open);
                if let Some(mut stream) = stream.filter(|_| !farewell.is_empty()) {
                    stream.outbound.extend(farewell);
                    if stream.wind_down(&mut self.buffer) && self.lingering.len() < MAX_LINGERING {
                        self.lingering.push((Instant::now() + LINGER, stream));
                    }
                }
                return;
            }
            StreamCommand::Dial { id, local, remote, key, ttl } => {
                let stream = self.tls(|it| it.calling(remote.ip())).and_then(|tls| {
                    Ok(Stream::new(
                        tcp::dial(local, remote, key.as_ref(), ttl)?,
                        remote.ip(),
                        tls,
                        false,
                    ))
                });
                (id, stream.map(|stream| drop(self.open.insert(id, stream))))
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

    fn tls(
        &self,
        start: impl FnOnce(&Security) -> io::Result<Connection>,
    ) -> io::Result<Option<Connection>> {
        let security = self
            .security
            .as_ref()
            .map(|(it, _)| it.as_ref().map_err(|why| io::Error::other(why.clone())));
        security.map(|security| start(security?)).transpose()
    }

    fn admit(&mut self, socket: TcpStream, remote: IpAddr) {
        let is_stranger =
            self.security.as_ref().is_some_and(|(_, callers)| !callers.contains(&remote));
        let Some(tls) = (!is_stranger).then(|| self.tls(Security::called).ok()).flatten() else {
            return;
        };
        let accepted = self.open.range(StreamId::Accepted(0)..).rev();
        let mut unfinished = accepted.filter(|(_, it)| !it.is_open && it.remote == remote);
        if let Some((&oldest, _)) = unfinished.nth(MAX_HANDSHAKES - 1) {
            self.open.remove(&oldest);
        }
        self.accepted += 1;
        self.open.insert(StreamId::Accepted(self.accepted), Stream::new(socket, remote, tls, true));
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
                Poll::Ready(Ok((socket, remote))) => self.arrivals.push((socket, remote.ip())),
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
        std::mem::take(&mut self.arrivals)
            .into_iter()
            .for_each(|(socket, remote)| self.admit(socket, remote));
        let mut buffer = std::mem::take(&mut self.buffer);
        self.lingering.retain_mut(|(_, stream)| stream.wind_down(&mut buffer));
        self.serve(now, protocol, |id, stream, protocol| {
            stream
                .receive(&mut buffer, |event| protocol.handle_event(now, Event::Stream(id, event)))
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
            let Err(error) = work(id, stream, protocol) else { return true };
            if stream.is_open || matches!(id, StreamId::Dialed(_)) {
                report_closed(now, id, &error, protocol);
            } else {
                self.refused += 1;
                if self.refused.is_power_of_two() {
                    warn!(
                        so_far = self.refused,
                        "a call from {} has failed: {error}", stream.remote
                    );
                }
            }
            false
        });
        self.open.len() < before
    }
}

fn report_closed(
    now: Time,
    id: StreamId,
    error: &io::Error,
    protocol: &mut (impl Protocol + ?Sized),
) {
    let mut text = error.to_string();
    if error.raw_os_error().is_some() {
        text.make_ascii_lowercase();
    }
    let cause = text.split(" (os error").next().unwrap_or_default();
    protocol.handle_event(now, Event::Stream(id, StreamEvent::Closed(cause)));
}
