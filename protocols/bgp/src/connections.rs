//! The state machine of RFC 4271 §8: from a connection to a session, and back.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use rand::RngExt;
use routerd_ribmgr::{StreamCommand, StreamEvent, StreamId, Time};
use tracing::{debug, info};

use crate::adverts::{Adverts, Review};
use crate::peer::{Connection, FIRST_RETRY, Peer, Session, State, own_addresses};
use crate::wire::{self, Dialect, Kind, Notification, Open};
use crate::{Bgp, Speaker};

const CONNECT_TIME: Duration = Duration::from_secs(10);
const OPEN_TIME: Duration = Duration::from_secs(60);
/// A session that lasted this long did not end for a lasting reason.
const STABLE_TIME: Duration = Duration::from_secs(10);
/// RFC 9687: how long a neighbour may leave our messages unread.
const SEND_HOLD_TIME: Duration = Duration::from_secs(480);

/// Why a connection ends.
pub struct Ending {
    farewell: Option<Notification>,
    /// Absent, it is nothing that an operator needs to hear of.
    problem: Option<String>,
}

impl Ending {
    pub fn telling(notification: Notification, problem: impl Into<String>) -> Self {
        Self { farewell: Some(notification), problem: Some(problem.into()) }
    }

    fn collision() -> Self {
        Self { farewell: Some(Notification::COLLISION), problem: None }
    }
}

impl From<Notification> for Ending {
    fn from(notification: Notification) -> Self {
        Self { problem: Some(notification.to_string()), farewell: Some(notification) }
    }
}

impl Bgp {
    pub(crate) fn handle_stream(&mut self, now: Time, id: StreamId, event: StreamEvent<'_>) {
        if let (StreamId::Accepted(_), StreamEvent::Opened { local, remote }) = (id, event) {
            self.accept(now, id, local, remote);
        }
        let Some(&address) = self.streams.get(&id) else { return };
        self.with_peer(address, |bgp, peer| {
            let outcome = match event {
                StreamEvent::Opened { local, .. } => return opened(now, peer, id, local),
                StreamEvent::Data(bytes) => bgp.read(now, peer, id, bytes),
                StreamEvent::Closed(cause) => {
                    Err(Ending { farewell: None, problem: Some(cause.into()) })
                }
            };
            outcome.unwrap_or_else(|ending| bgp.close(now, peer, id, &ending));
        });
    }

    fn accept(&mut self, now: Time, id: StreamId, local: IpAddr, remote: IpAddr) {
        let Some(peer) = self.peers.get_mut(&remote).filter(|_| !self.is_stopping) else {
            debug!("refusing a connection from {remote}, which is no neighbour");
            self.strangers.refused_connections += 1;
            self.strangers.last_problem = Some(format!("{remote} is not a configured neighbour"));
            return self.commands.push_back(StreamCommand::Close { id, farewell: Vec::new() });
        };
        let expected = peer.approach.as_ref().ok().and_then(|it| it.source).unwrap_or(local);
        if expected != local {
            peer.counters
                .note(remote, &format!("it calls {local}, but our `update-source` is {expected}"));
        }
        let refusal = match () {
            () if peer.session.is_some() => Some(Notification::COLLISION),
            () if peer.approach.is_err() || peer.barred_until.is_some() || expected != local => {
                Some(Notification::REJECTED)
            }
            () => None,
        };
        if let Some(refusal) = refusal {
            peer.counters.refused_connections += 1;
            return self
                .commands
                .push_back(StreamCommand::Close { id, farewell: refusal.to_bytes() });
        }
        self.with_peer(remote, |bgp, peer| {
            let mut ids = peer.connections.iter().map(|it| it.id);
            if let Some(earlier) = ids.find(|id| matches!(id, StreamId::Accepted(_))) {
                bgp.close(now, peer, earlier, &Ending::collision());
            }
            peer.connections.push(Connection::new(id, now, OPEN_TIME));
            bgp.streams.insert(id, remote);
            bgp.commands.push_back(StreamCommand::Keep { id, ttl: peer.config.session.ttl });
        });
    }

    fn read(
        &mut self,
        now: Time,
        peer: &mut Peer,
        id: StreamId,
        bytes: &[u8],
    ) -> Result<(), Ending> {
        let Some(connection) = peer.connection(id) else { return Ok(()) };
        let mut buffer = std::mem::take(&mut connection.inbound);
        buffer.extend(bytes);
        let mut rest = &buffer[..];
        while let Some((kind, body)) = wire::take_message(&mut rest)? {
            self.handle_message(now, peer, id, kind, body)?;
        }
        buffer.drain(..buffer.len() - rest.len());
        if let Some(connection) = peer.connection(id) {
            connection.inbound = buffer;
        }
        Ok(())
    }

    fn handle_message(
        &mut self,
        now: Time,
        peer: &mut Peer,
        id: StreamId,
        kind: Kind,
        body: &[u8],
    ) -> Result<(), Ending> {
        peer.counters.received += 1;
        let Some(connection) = peer.connection(id) else { return Ok(()) };
        connection.heard_at = now;
        match (&connection.state, kind) {
            (_, Kind::Notification) => {
                let said = Notification::read(body);
                let problem = (!said.is_collision()).then(|| format!("it says that {said}"));
                return Err(Ending { farewell: None, problem });
            }
            (State::OpenSent, Kind::Open) => self.agree(now, peer, id, Open::read(body)?)?,
            (State::OpenConfirm(_), Kind::Keepalive) => self.establish(now, peer, id),
            (State::Established, Kind::Keepalive) => {}
            (State::Established, Kind::Update) => self.receive_update(now, peer, body)?,
            (State::Established, Kind::Refresh) => {
                if let Some((session, family)) =
                    peer.session.as_mut().zip(wire::refreshed_family(body))
                {
                    session.adverts.review[family as usize] = Some(Review::Everything);
                }
            }
            _ => return Err(Notification::OUT_OF_TURN.into()),
        }
        Ok(())
    }

    fn agree(
        &mut self,
        now: Time,
        peer: &mut Peer,
        id: StreamId,
        open: Open,
    ) -> Result<(), Ending> {
        let (settings, Open { autonomous_system, router_id, hold_seconds, .. }) =
            (&peer.config.session, &open);
        let ours = (self.config.router_id, self.config.autonomous_system);
        if *autonomous_system != settings.autonomous_system {
            let problem =
                format!("it is in AS {autonomous_system}, not {}", settings.autonomous_system);
            return Err(Ending::telling(Notification::BAD_AS, problem));
        } else if router_id.is_unspecified() || (*router_id, *autonomous_system) == ours {
            let problem = format!("its router id {router_id} is zero or our own");
            return Err(Ending::telling(Notification::BAD_IDENTIFIER, problem));
        } else if matches!(hold_seconds, 1 | 2) {
            return Err(Notification::BAD_HOLD_TIME.into());
        } else if open.families.is_disjoint(&settings.families) {
            let problem = "it carries none of our `families`";
            return Err(Ending::telling(Notification::MISSING_CAPABILITY, problem));
        }
        // RFC 4271 §6.8 and RFC 6286 §2.3: the connection that the higher id opened stays.
        let mut rivals = peer.connections.iter().filter(|it| it.state != State::Connect);
        if let Some(rival) = rivals.find(|it| it.id != id).map(|it| it.id) {
            if matches!(id, StreamId::Dialed(_)) != (ours > (*router_id, *autonomous_system)) {
                return Err(Ending::collision());
            }
            self.close(now, peer, rival, &Ending::collision());
        }
        let hold = peer.config.timers.hold.min(Duration::from_secs((*hold_seconds).into()));
        if let Some(connection) = peer.connection(id) {
            connection.hold = (!hold.is_zero()).then_some(hold);
            connection.owes_keepalive = true;
            connection.state = State::OpenConfirm(open);
        }
        Ok(())
    }

    fn establish(&mut self, now: Time, peer: &mut Peer, id: StreamId) {
        let Some(connection) = peer.connection(id) else { return };
        let state = std::mem::replace(&mut connection.state, State::Established);
        let (State::OpenConfirm(open), Some(local)) = (state, connection.local) else { return };
        if let Some(other) = peer.connections.iter().map(|it| it.id).find(|&other| other != id) {
            self.close(now, peer, other, &Ending::collision());
        }
        let (address, is_external) = (peer.address, peer.config.session.is_external);
        let ifindex = peer.approach.as_ref().ok().and_then(|approach| approach.ifindex);
        let families = &open.families & &peer.config.session.families;
        let mut adverts = Adverts::default();
        adverts.review_all();
        info!("neighbour {address} is up");
        peer.counters.last_problem = None;
        peer.session = Some(Session {
            speaker: Rc::new(Speaker { address, router_id: open.router_id, is_external, ifindex }),
            local,
            dialect: Dialect { is_external, has_four_octets: open.has_four_octets },
            unfinished: families.clone(),
            families,
            own_addresses: own_addresses(local, &self.interfaces),
            since: now,
            updated_at: now,
            received: [0; 2],
            accepted: [0; 2],
            adverts,
        });
    }

    pub(crate) fn close_all(&mut self, now: Time, peer: &mut Peer, ending: &Ending) {
        while let Some(connection) = peer.connections.last() {
            self.close(now, peer, connection.id, ending);
        }
    }

    fn close(&mut self, now: Time, peer: &mut Peer, id: StreamId, ending: &Ending) {
        let Some(place) = peer.connections.iter().position(|it| it.id == id) else { return };
        let state = peer.connections.remove(place).state;
        let farewell = ending.farewell.as_ref().filter(|_| state != State::Connect);
        peer.counters.sent += u64::from(farewell.is_some());
        let farewell = farewell.map(Notification::to_bytes).unwrap_or_default();
        self.commands.push_back(StreamCommand::Close { id, farewell });
        self.streams.remove(&id);
        if let Some(session) = peer.session.take_if(|_| state == State::Established) {
            info!("neighbour {} is down", peer.address);
            peer.counters.neighbors_lost += 1;
            if now - session.since >= STABLE_TIME {
                peer.retry_delay = FIRST_RETRY;
            }
            self.table.remove_all(&session.speaker);
            if session.received != [0; 2] || !session.adverts.told.is_empty() {
                self.sweep_at.get_or_insert(now + STABLE_TIME);
            }
        }
        if !peer.connections.is_empty() {
            return;
        }
        match (&ending.problem, state) {
            // What the neighbour said last tells more than that it will not talk again.
            (Some(_), State::Connect)
                if peer.counters.last_problem.is_some() && peer.counters.received > 0 => {}
            (Some(cause), State::Connect) => {
                peer.counters.note(peer.address, &format!("cannot connect: {cause}"))
            }
            (Some(problem), _) => peer.counters.note(peer.address, problem),
            (None, _) => {}
        }
        let delay = peer.retry_delay.min(peer.config.timers.connect_retry);
        peer.dial_at = now + delay.mul_f64(self.random.random_range(0.75..1.0));
        peer.retry_delay = 2 * delay;
    }

    pub(crate) fn run_timers(&mut self, now: Time, peer: &mut Peer) {
        let is_due = |time: Option<Time>| time.is_some_and(|time| time <= now);
        peer.barred_until.take_if(|until| *until <= now);
        let mut endings = Vec::new();
        for connection in &mut peer.connections {
            if is_due(connection.expiry()) {
                let silent = match peer.config.session.key {
                    Some(_) => "there is no answer; its key may differ",
                    None => "there is no answer",
                };
                endings.push((
                    connection.id,
                    match connection.state {
                        State::Connect => Ending { farewell: None, problem: Some(silent.into()) },
                        _ => Notification::HOLD_EXPIRED.into(),
                    },
                ));
            } else if is_due(connection.keepalive_at) {
                connection.owes_keepalive = true;
                connection.keepalive_at = Some(now + FIRST_RETRY);
                if now - connection.flushed_at
                    > SEND_HOLD_TIME + connection.hold.unwrap_or_default()
                {
                    endings.push((connection.id, Notification::SEND_HOLD_EXPIRED.into()));
                }
            }
        }
        endings.into_iter().for_each(|(id, ending)| self.close(now, peer, id, &ending));
        if is_due(peer.next_dial()) {
            self.dial(now, peer);
        }
    }

    fn dial(&mut self, now: Time, peer: &mut Peer) {
        self.dialed += 1;
        let (id, settings) = (StreamId::Dialed(self.dialed), &peer.config.session);
        peer.connections.push(Connection::new(id, now, CONNECT_TIME));
        self.streams.insert(id, peer.address);
        self.commands.push_back(StreamCommand::Dial {
            id,
            local: peer.approach.as_ref().ok().and_then(|approach| approach.source),
            remote: SocketAddr::new(peer.address, settings.port),
            key: settings.key.clone(),
            ttl: settings.ttl,
        });
    }

    /// Writes the OPEN or the KEEPALIVE that a connection owes.
    pub(crate) fn write_greetings(&mut self, now: Time, id: StreamId, out: &mut Vec<u8>) {
        let Some(peer) = self.streams.get(&id).and_then(|it| self.peers.get_mut(it)) else {
            return;
        };
        let Some(connection) = peer.connections.iter_mut().find(|it| it.id == id) else { return };
        let timers = peer.config.timers;
        connection.flushed_at = now;
        if std::mem::take(&mut connection.owes_open) {
            let open = Open {
                autonomous_system: self.config.autonomous_system,
                hold_seconds: timers.hold.as_secs() as u16,
                router_id: self.config.router_id,
                families: peer.config.session.families.clone(),
                has_four_octets: true,
            };
            open.write(out);
            peer.counters.sent += 1;
        }
        if std::mem::take(&mut connection.owes_keepalive) {
            wire::write_message(out, Kind::Keepalive, |_| {});
            peer.counters.sent += 1;
            let interval = |hold: Duration| timers.keepalive.unwrap_or(hold).min(hold / 3);
            connection.keepalive_at = connection.hold.map(|hold| now + interval(hold));
        }
    }
}

fn opened(now: Time, peer: &mut Peer, id: StreamId, local: IpAddr) {
    if let Some(connection) = peer.connection(id) {
        let (state, local) = (State::OpenSent, Some(local));
        *connection =
            Connection { state, local, owes_open: true, ..Connection::new(id, now, OPEN_TIME) };
    }
}
