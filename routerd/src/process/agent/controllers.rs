//! Joins the configured channels to the agent's connections.

use std::collections::BTreeMap;

use routerd_config::openflow::{Channel, Openflow, Tls};
use routerd_openflow::{Agent, ConnectionId, Output};
use routerd_ribmgr::Time;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::JoinHandle;
use tracing::{error, warn};

use crate::channels::{self, Event, Handle, Security, Token};

/// Bytes that may wait for a controller that is not reading: twice a dump of a million flows.
const MAX_BACKLOG: usize = 256 << 20;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Direction {
    Listening,
    Connecting,
}

struct Peer {
    id: ConnectionId,
    handle: Handle,
    is_paused: bool,
}

pub struct Controllers {
    tls: Option<Tls>,
    tasks: BTreeMap<(Direction, Channel), JoinHandle<()>>,
    peers: BTreeMap<Token, Peer>,
    sender: UnboundedSender<(Token, Event)>,
    events: UnboundedReceiver<(Token, Event)>,
}

impl Controllers {
    pub fn new(config: &Openflow) -> Self {
        let (sender, events) = unbounded_channel();
        let mut controllers =
            Self { tls: None, tasks: BTreeMap::new(), peers: BTreeMap::new(), sender, events };
        controllers.configure(config);
        controllers
    }

    /// Channels that stay as they are keep their connections.
    pub fn configure(&mut self, config: &Openflow) {
        let listening = config.listen.iter().map(|&channel| (Direction::Listening, channel));
        let wanted: Vec<_> = listening
            .chain(config.controllers.iter().map(|&channel| (Direction::Connecting, channel)))
            .collect();
        let is_rekeyed = std::mem::replace(&mut self.tls, config.tls.clone()) != config.tls;
        self.tasks
            .extract_if(.., |key, _| !wanted.contains(key) || key.1.uses_tls && is_rekeyed)
            .for_each(|(_, task)| task.abort());
        for (direction, channel @ Channel { address, uses_tls }) in wanted {
            if self.tasks.contains_key(&(direction, channel)) {
                continue;
            }
            if !uses_tls && !address.ip().is_loopback() {
                warn!(
                    "{address} is plain TCP off loopback: whoever can reach it, or pose as it, controls the router's traffic"
                );
            }
            let security =
                match config.tls.as_ref().filter(|_| uses_tls).map(Security::new).transpose() {
                    Ok(security) => security,
                    Err(error) => {
                        error!("cannot use TLS on {address}: {error:#}");
                        continue;
                    }
                };
            let task = match direction {
                Direction::Listening => {
                    tokio::spawn(channels::listen(address, security, self.sender.clone()))
                }
                Direction::Connecting => {
                    tokio::spawn(channels::connect(address, security, self.sender.clone()))
                }
            };
            self.tasks.insert((direction, channel), task);
        }
    }

    pub async fn next(&mut self) -> (Token, Event) {
        self.events.recv().await.expect("it holds a sender itself")
    }

    pub fn handle(&mut self, now: Time, agent: &mut Agent, (token, event): (Token, Event)) {
        match (event, self.peers.get_mut(&token)) {
            (Event::Opened(address, handle), _) => {
                drop(self.peers.insert(
                    token,
                    Peer { id: agent.connect(now, address), handle, is_paused: true },
                ))
            }
            (Event::Received(bytes), Some(peer)) => {
                peer.is_paused = true;
                agent.receive(now, peer.id, &bytes);
            }
            (Event::Closed, Some(peer)) => agent.disconnect(now, peer.id),
            (_, None) => {}
        }
    }

    /// Sends what the agent has to say. With `has_room`, reads on where the agent is ready to.
    pub fn flush(&mut self, now: Time, agent: &mut Agent, has_room: bool) {
        while let Some((id, output)) = agent.poll_output() {
            match (output, self.peers.values().find(|peer| peer.id == id)) {
                (Output::Bytes(_), Some(peer)) if peer.handle.backlog() > MAX_BACKLOG => {
                    agent.disconnect(now, id)
                }
                (Output::Bytes(bytes), Some(peer)) => peer.handle.write(bytes),
                _ => self.peers.retain(|_, peer| peer.id != id),
            }
        }
        for peer in self
            .peers
            .values_mut()
            .filter(|peer| has_room && peer.is_paused && agent.is_reading(peer.id))
        {
            peer.is_paused = false;
            peer.handle.read_once();
        }
    }
}
