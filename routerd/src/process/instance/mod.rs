//! The host of a protocol instance: the same sockets, clock and IPC for any protocol.

mod sockets;
mod stream;
mod streams;
mod tcp;

use std::hash::{BuildHasher, RandomState};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use routerd_analysis::protocols;
use routerd_config::{ProtocolConfig, Source};
use routerd_ribmgr::{Event, OfferBatch, Page, Protocol, Start, Time};
use tokio::time::Instant;

use self::sockets::Sockets;
use self::streams::Streams;
use super::link::{News, RibLink};
use super::{SupervisorLink, no_such_table, sleep_until};
use crate::ipc::{FromRib, Order, Query, Role, Settings, ToRib};

const GOODBYE_TIME: Duration = Duration::from_secs(2);

/// How much the current RIB manager has been told.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Told {
    /// Offers wait until it has sent the interfaces that they refer to.
    Nothing,
    Some,
    All,
    Converged,
}

pub struct Host<P: ?Sized> {
    name: Source,
    pub protocol: Box<P>,
    epoch: Instant,
    sockets: Sockets,
    streams: Streams,
    pub rib: RibLink,
    told: Told,
    payload: Vec<u8>,
}

pub async fn run(
    mut supervisor: SupervisorLink,
    rib_socket: PathBuf,
    name: Source,
    config: ProtocolConfig,
    restarted: bool,
) -> anyhow::Result<()> {
    let mut host =
        Host::new(name, rib_socket, |start| protocols::make(config, Start { restarted, ..start }));
    loop {
        host.advance();
        host.offer();
        // Lets the runtime look at every socket, however busy one of them is.
        tokio::task::yield_now().await;
        tokio::select! {
            order = supervisor.next_order() => match order? {
                Order::Configure { settings, .. } => {
                    if let Settings::Instance(config) = settings {
                        host.protocol.handle_event(host.now(), Event::Configure(*config));
                        host.advance();
                    }
                    supervisor.acknowledge();
                }
                Order::Ask(query) => supervisor.answer(&host.answer(query)),
                Order::Stop => break,
            },
            () = host.serve() => {}
        }
    }
    host.say_goodbye().await;
    Ok(())
}

impl<P: Protocol + ?Sized> Host<P> {
    pub fn new(name: Source, rib_socket: PathBuf, make: impl FnOnce(Start) -> Box<P>) -> Self {
        let start = Start {
            name: name.clone(),
            now: Time::ZERO,
            unix_time: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            seed: RandomState::new().hash_one(&name),
            restarted: false,
        };
        Self {
            epoch: Instant::now(),
            protocol: make(start),
            sockets: Sockets::default(),
            streams: Streams::default(),
            rib: RibLink::new(rib_socket, ToRib::Hello(Role::Instance(name.clone()))),
            name,
            told: Told::Nothing,
            payload: Vec::new(),
        }
    }

    /// Whether it has heard of the interfaces from the current RIB manager.
    pub fn is_informed(&self) -> bool {
        self.told != Told::Nothing
    }

    pub fn now(&self) -> Time {
        Time::ZERO + self.epoch.elapsed()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.protocol.poll_timeout().map(|time| self.epoch + (time - Time::ZERO))
    }

    /// Runs the timers that are due, and sends the packets that are.
    pub fn advance(&mut self) {
        let now = self.now();
        if self.protocol.poll_timeout().is_some_and(|due| due <= now) {
            self.protocol.handle_timeout(now);
        }
        self.sockets.follow(self.protocol.endpoints());
        while let Some(transmit) = self.protocol.poll_transmit(now, &mut self.payload) {
            self.sockets.send(transmit, &self.payload);
            self.payload.clear();
        }
        // An endpoint that was kept only for goodbyes has now gone.
        self.sockets.follow(self.protocol.endpoints());
        self.streams.advance(now, &mut *self.protocol);
    }

    /// Waits for something to happen, and deals with it. Nothing is lost if this is cancelled.
    pub async fn serve(&mut self) {
        let deadlines = [self.deadline(), self.sockets.retry_at(), self.streams.deadline()];
        tokio::select! {
            news = self.rib.next() => self.hear(news),
            () = self.sockets.readable() => {
                let now = self.now();
                self.sockets.receive(|packet| self.protocol.handle_event(now, Event::Packet(packet)));
            }
            () = self.streams.ready() => self.streams.receive(self.now(), &mut *self.protocol),
            () = sleep_until(deadlines.into_iter().flatten().min()) => {
                self.sockets.retry();
                self.streams.retry();
            }
        }
    }

    pub fn hear(&mut self, news: News<FromRib>) {
        match news {
            News::Message(FromRib::Interfaces(interfaces)) => {
                self.protocol.handle_event(self.now(), Event::Interfaces(&interfaces));
                if self.told == Told::Nothing {
                    self.told = Told::Some;
                }
            }
            News::Message(FromRib::RibOut(updates)) => {
                self.protocol.handle_event(self.now(), Event::RibOut(&updates));
            }
            News::Message(FromRib::Reach(answers)) => {
                self.protocol.handle_event(self.now(), Event::Reach(&answers));
            }
            News::Lost if self.told != Told::Nothing => {
                self.told = Told::Nothing;
                self.protocol.handle_event(self.now(), Event::OfferAgain);
            }
            _ => {}
        }
    }

    /// If the link is idle afterwards, the RIB manager has been sent everything.
    pub fn offer(&mut self) {
        let Some(rib) = self.rib.idle().filter(|_| self.told != Told::Nothing) else { return };
        let watches = self.protocol.poll_watches();
        if !watches.is_empty() {
            return rib.send(&ToRib::Watches(watches));
        }
        let (mut batch, mut claims) = (OfferBatch::default(), Vec::new());
        self.protocol.poll_offers(&mut batch);
        if batch.is_empty() {
            self.protocol.poll_claims(&mut claims);
        }
        let (message, told) = match self.told {
            told if !batch.is_empty() => (ToRib::Offers(batch), told),
            told if !claims.is_empty() => (ToRib::Claims(claims), told),
            Told::Some if !self.protocol.is_recovering() => (ToRib::Offered, Told::All),
            Told::All if self.protocol.is_converged() => (ToRib::Converged, Told::Converged),
            _ => return,
        };
        rib.send(&message);
        self.told = told;
    }

    pub fn answer(&self, query: Query) -> crate::ipc::Answer {
        let page = match query {
            Query::Table { topic, after } => {
                self.protocol.show(self.now(), topic, after.as_deref())
            }
            Query::Explain(destination) => Some(Page::whole(self.protocol.explain(destination))),
            _ => None,
        };
        page.map_or_else(|| no_such_table(&self.name), |page| Ok(page.into()))
    }

    pub async fn say_goodbye(&mut self) {
        let limit = Instant::now() + GOODBYE_TIME;
        self.protocol.handle_event(self.now(), Event::Shutdown);
        self.advance();
        while let Some(deadline) = self.deadline().filter(|&next| next.max(Instant::now()) < limit)
        {
            sleep_until(Some(deadline)).await;
            self.advance();
        }
        while self.streams.is_lingering() && Instant::now() < limit {
            _ = tokio::time::timeout_at(limit, self.streams.ready()).await;
            self.streams.receive(self.now(), &mut *self.protocol);
        }
    }
}
