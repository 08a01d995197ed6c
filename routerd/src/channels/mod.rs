//! The tasks that listen, connect and carry bytes.

mod tls;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

pub use self::tls::{Security, check_caller};

/// On one listening address.
const MAX_CONNECTIONS: usize = 64;
const RETRY_DELAY: Duration = Duration::from_secs(1);
const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
const WRITE_TIME: Duration = Duration::from_secs(30);
const READ_LEN: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Token(u64);

pub type Events = UnboundedSender<(Token, Event)>;

pub enum Event {
    Opened(SocketAddr, Handle),
    Received(Vec<u8>),
    Closed,
}

enum Errand {
    Read,
    Write(Vec<u8>),
}

/// Dropping it closes the connection, once all is written. Errands for a closed one are lost.
pub struct Handle {
    errands: UnboundedSender<Errand>,
    backlog: Arc<AtomicUsize>,
}

impl Handle {
    pub fn read_once(&self) {
        let _ = self.errands.send(Errand::Read);
    }

    pub fn write(&self, bytes: Vec<u8>) {
        self.backlog.fetch_add(bytes.len(), Relaxed);
        let _ = self.errands.send(Errand::Write(bytes));
    }

    pub fn backlog(&self) -> usize {
        self.backlog.load(Relaxed)
    }
}

pub async fn listen(address: SocketAddr, security: Option<Security>, events: Events) {
    let mut last_problem = None;
    let listener = loop {
        match TcpListener::bind(address).await {
            Ok(listener) => break listener,
            Err(error) => {
                complain(&mut last_problem, format!("cannot listen on {address}: {error}"))
            }
        }
        sleep(RETRY_DELAY).await;
    };
    let mut connections = JoinSet::new();
    loop {
        if connections.len() == MAX_CONNECTIONS {
            complain(
                &mut last_problem,
                format!("{address} has {MAX_CONNECTIONS} connections; more must wait"),
            );
        }
        tokio::select! {
            Some(Ok(outcome)) = connections.join_next() => {
                if let Err(error) = outcome {
                    complain(&mut last_problem, format!("a controller was refused on {address}: {error}"));
                }
            }
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, peer)) => _ = connections.spawn(admit(stream, peer, security.clone(), events.clone())),
                Err(_) => sleep(RETRY_DELAY).await,
            },
            else => {}
        }
    }
}

async fn admit(
    stream: TcpStream,
    peer: SocketAddr,
    security: Option<Security>,
    events: Events,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    match security {
        Some(tls) => {
            carry(timeout(HANDSHAKE_TIME, tls.acceptor.accept(stream)).await??, peer, &events).await
        }
        None => carry(stream, peer, &events).await,
    }
    Ok(())
}

pub async fn connect(address: SocketAddr, security: Option<Security>, events: Events) {
    let mut last_problem = None;
    loop {
        match call(address, security.as_ref(), &events).await {
            Ok(()) => last_problem = None,
            Err(error) => complain(
                &mut last_problem,
                format!("cannot reach the controller at {address}: {error}"),
            ),
        }
        sleep(RETRY_DELAY).await;
    }
}

/// One connection, to its end.
pub async fn call(
    address: SocketAddr,
    security: Option<&Security>,
    events: &Events,
) -> io::Result<()> {
    let stream = timeout(HANDSHAKE_TIME, TcpStream::connect(address)).await??;
    stream.set_nodelay(true)?;
    match security {
        Some(tls) => {
            carry(
                timeout(HANDSHAKE_TIME, tls.connector.connect(address.ip().into(), stream))
                    .await??,
                address,
                events,
            )
            .await
        }
        None => carry(stream, address, events).await,
    }
    Ok(())
}

/// The same problem is logged once.
fn complain(last: &mut Option<String>, problem: String) {
    if last.as_ref() != Some(&problem) {
        warn!("{problem}");
        *last = Some(problem);
    }
}

/// Reports the end of a connection, also when its task is aborted.
struct Reporter<'a>(Token, &'a Events);

impl Reporter<'_> {
    fn report(&self, event: Event) {
        // Nobody listens only while the process is ending.
        let _ = self.1.send((self.0, event));
    }
}

impl Drop for Reporter<'_> {
    fn drop(&mut self) {
        self.report(Event::Closed);
    }
}

async fn carry(stream: impl AsyncRead + AsyncWrite + Unpin, peer: SocketAddr, events: &Events) {
    static TOKENS: AtomicU64 = AtomicU64::new(0);
    if let Err(error) =
        run_errands(stream, peer, Reporter(Token(TOKENS.fetch_add(1, Relaxed)), events)).await
    {
        debug!("the connection with {peer} failed: {error}");
    }
}

async fn run_errands(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: SocketAddr,
    reporter: Reporter<'_>,
) -> io::Result<()> {
    let ((sender, mut errands), backlog) = (unbounded_channel(), Arc::new(AtomicUsize::new(0)));
    reporter.report(Event::Opened(peer, Handle { errands: sender, backlog: backlog.clone() }));
    let (mut buffer, mut may_read) = (vec![0; READ_LEN], false);
    loop {
        tokio::select! {
            biased;
            errand = errands.recv() => match errand {
                Some(Errand::Read) => may_read = true,
                Some(Errand::Write(bytes)) => {
                    for piece in bytes.chunks(READ_LEN) {
                        timeout(WRITE_TIME, stream.write_all(piece)).await??;
                    }
                    timeout(WRITE_TIME, stream.flush()).await??;
                    backlog.fetch_sub(bytes.len(), Relaxed);
                }
                None => return timeout(WRITE_TIME, stream.shutdown()).await?,
            },
            length = stream.read(&mut buffer), if may_read => match length? {
                0 => return Ok(()),
                length => {
                    may_read = false;
                    reporter.report(Event::Received(buffer[..length].to_vec()));
                }
            },
        }
    }
}
