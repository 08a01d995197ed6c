//! A peer's two connections: each side opens one, to ask the other.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use routerd_config::sfp;
use routerd_ribmgr::{StreamCommand, StreamEvent, StreamId, Time};
use tracing::info;

use super::asking::Asking;
use super::connection::{Connection, Counters};
use super::telling::Telling;
use crate::wire::{MAX_ANSWER_LEN, MAX_QUESTION_LEN};

const RETRY_DELAYS: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(8)];

#[derive(Default)]
pub struct Peer {
    pub asking: Asking,
    pub telling: Telling,
    pub counters: Counters,
    dial_at: Time,
    retry_delay: Duration,
}

/// What a peer needs of its instance.
pub struct Context<'a> {
    pub now: Time,
    pub name: &'a str,
    pub config: &'a sfp::Sfp,
    pub commands: &'a mut VecDeque<StreamCommand>,
    pub dialed: &'a mut u64,
    /// To be set when the peer's answers change.
    pub has_news: &'a mut bool,
}

impl Peer {
    pub fn connection(&mut self, id: StreamId) -> Option<&mut Connection> {
        let own = if matches!(id, StreamId::Dialed(_)) {
            &mut self.asking.connection
        } else {
            &mut self.telling.connection
        };
        own.as_mut().filter(|connection| connection.id == id)
    }

    fn ids(&self) -> [Option<StreamId>; 2] {
        [&self.asking.connection, &self.telling.connection].map(|it| it.as_ref().map(|it| it.id))
    }

    /// It has restarted, if it calls while it has a connection.
    pub fn accept(&mut self, id: StreamId, context: &mut Context<'_>) {
        self.ids()[1].into_iter().for_each(|old| self.close(old, None, context));
        self.telling.connection = Some(Connection::new(id, context.now, context.config));
        self.dial_at = self.dial_at.min(context.now + RETRY_DELAYS[0]);
        context.commands.push_back(StreamCommand::Keep { id, ttl: u8::MAX });
    }

    pub fn handle(&mut self, id: StreamId, event: StreamEvent<'_>, context: &mut Context<'_>) {
        let outcome = match event {
            StreamEvent::Opened { .. } => Ok(()),
            StreamEvent::Data(bytes) => self.receive(id, bytes, context),
            StreamEvent::Closed(cause) => Err(cause.to_owned()),
        };
        outcome.unwrap_or_else(|problem| self.close(id, Some(problem), context));
    }

    fn receive(
        &mut self,
        id: StreamId,
        bytes: &[u8],
        context: &mut Context<'_>,
    ) -> Result<(), String> {
        let (is_ours, Context { now, name, config, .. }) =
            (matches!(id, StreamId::Dialed(_)), &*context);
        let Some(connection) = self.connection(id) else { return Ok(()) };
        let (was_greeted, max_len) =
            (connection.since.is_some(), if is_ours { MAX_ANSWER_LEN } else { MAX_QUESTION_LEN });
        let messages = connection.receive(*now, bytes, (name, config.hold, max_len))?;
        if is_ours && !was_greeted && connection.since.is_some() {
            info!("peer {name} is up");
            (self.counters.last_problem, self.retry_delay) = (None, Duration::ZERO);
        }
        self.counters.received += messages.len() as u64;
        if is_ours {
            *context.has_news |= !messages.is_empty();
            return self.asking.hear(context.now, messages);
        }
        let (now, rate) = (context.now, context.config.query_rate);
        messages
            .into_iter()
            .try_for_each(|message| self.telling.hear(now, message, rate, &mut self.counters))
    }

    pub fn close_all(&mut self, context: &mut Context<'_>) {
        self.ids().into_iter().flatten().for_each(|id| self.close(id, None, context));
    }

    fn close(&mut self, id: StreamId, problem: Option<String>, context: &mut Context<'_>) {
        context.commands.push_back(StreamCommand::Close { id, farewell: Vec::new() });
        let is_ours = matches!(id, StreamId::Dialed(_));
        if !is_ours {
            self.telling.lose_connection();
        } else if let Some(connection) = self.asking.lose_connection(context.now) {
            self.retry_delay = (2 * self.retry_delay).clamp(RETRY_DELAYS[0], RETRY_DELAYS[1]);
            self.dial_at = context.now + self.retry_delay;
            self.counters.neighbors_lost += u64::from(connection.since.is_some());
            *context.has_news |= connection.since.is_some();
        }
        if let Some(problem) = problem {
            let whose = if is_ours { "our connection to it" } else { "its connection to us" };
            self.counters.note(context.name, format!("{whose} failed: {problem}"));
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let ours = self.asking.connection.as_ref().map_or(self.dial_at, Connection::deadline);
        [
            Some(ours),
            self.asking.deadline(),
            self.telling.connection.as_ref().map(Connection::deadline),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    pub fn run_timers(&mut self, context: &mut Context<'_>) {
        for id in self.ids().into_iter().flatten() {
            if let Some(Err(problem)) = self.connection(id).map(|it| it.run_timers(context.now)) {
                self.close(id, Some(problem), context);
            }
        }
        self.asking.run_timers(context.now, &mut self.counters);
        if self.asking.connection.is_none() && self.dial_at <= context.now {
            *context.dialed += 1;
            let (id, settings) =
                (StreamId::Dialed(*context.dialed), &context.config.peers[context.name]);
            let remote = SocketAddr::new(settings.address, settings.port);
            self.asking.connection = Some(Connection::new(id, context.now, context.config));
            context.commands.push_back(StreamCommand::Dial {
                id,
                local: None,
                remote,
                key: None,
                ttl: u8::MAX,
            });
        }
    }
}
