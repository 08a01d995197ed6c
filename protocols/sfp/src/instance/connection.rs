//! One connection with a peer: its greeting, its keepalives and its messages.

use std::time::Duration;

use routerd_config::sfp;
use routerd_ribmgr::{StreamId, Time};
use serde::Serialize;
use tracing::warn;

use crate::wire::Message;

/// For the handshakes of TCP and TLS, and the greeting.
const OPENING_TIME: Duration = Duration::from_secs(10);
/// Of small messages that a peer has drawn and not read.
const MAX_BACKLOG: usize = 2 << 20;

pub struct Connection {
    pub id: StreamId,
    /// When it was greeted.
    pub since: Option<Time>,
    pub outbound: Vec<u8>,
    inbound: Vec<u8>,
    expires_at: Time,
    /// How often the peer wants to hear from us, and when next.
    keepalive: Option<(Duration, Time)>,
}

#[derive(Default, Serialize)]
pub struct Counters {
    pub sent: u64,
    pub received: u64,
    pub neighbors_lost: u64,
    pub refused_questions: u64,
    pub last_problem: Option<String>,
}

impl Counters {
    /// A problem that stays the same is logged once.
    pub fn note(&mut self, peer: &str, problem: String) {
        if self.last_problem.as_ref() != Some(&problem) {
            warn!("peer {peer}: {problem}");
            self.last_problem = Some(problem);
        }
    }
}

impl Connection {
    pub fn new(id: StreamId, now: Time, config: &sfp::Sfp) -> Self {
        let (since, outbound, inbound, keepalive) = Default::default();
        let mut connection =
            Self { id, since, outbound, inbound, expires_at: now + OPENING_TIME, keepalive };
        Message::Hello {
            hold_seconds: config.hold.as_secs() as u16,
            domain: config.domain.clone(),
        }
        .write(&mut connection.outbound);
        connection
    }

    pub fn send(&mut self, message: &Message, counters: &mut Counters) {
        message.write(&mut self.outbound);
        counters.sent += 1;
    }

    /// The messages that concern subscriptions. The error says why the connection must end.
    pub fn receive(
        &mut self,
        now: Time,
        bytes: &[u8],
        (peer, hold, max_len): (&str, Duration, usize),
    ) -> Result<Vec<Message>, String> {
        self.inbound.extend(bytes);
        let (mut rest, mut messages) = (&self.inbound[..], Vec::new());
        while let Some(message) = Message::take(&mut rest, max_len)? {
            match (message, self.since) {
                (Message::Hello { domain, .. }, None) if domain != peer => {
                    return Err(format!("it is the domain `{domain}`"));
                }
                (Message::Hello { hold_seconds, .. }, None) => {
                    let interval = Duration::from_secs(hold_seconds.into()) / 3;
                    (self.since, self.keepalive) = (Some(now), Some((interval, now + interval)));
                }
                (Message::Hello { .. }, Some(_)) | (_, None) => {
                    return Err("it sent a message out of turn".into());
                }
                (Message::Keepalive, Some(_)) => {}
                (message, Some(_)) => messages.push(message),
            }
        }
        self.inbound.drain(..self.inbound.len() - rest.len());
        if self.since.is_some() {
            self.expires_at = now + hold;
        }
        if self.outbound.len() > MAX_BACKLOG {
            Err("it does not read what we send".into())
        } else {
            Ok(messages)
        }
    }

    pub fn deadline(&self) -> Time {
        self.keepalive.map_or(self.expires_at, |(_, due)| due.min(self.expires_at))
    }

    pub fn run_timers(&mut self, now: Time) -> Result<(), String> {
        if let Some((interval, due)) = self.keepalive.as_mut().filter(|(_, due)| *due <= now) {
            *due = now + *interval;
            if self.outbound.is_empty() {
                Message::Keepalive.write(&mut self.outbound);
            }
        }
        if self.expires_at <= now { Err("it does not answer".into()) } else { Ok(()) }
    }
}
