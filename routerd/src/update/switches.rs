//! Sessions with all the switches of a topology.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use routerd_controller::{News, Session, Table, Tables, Topology, Trouble};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use crate::channels::{self, Event, Handle, Security, Token};
use crate::failure::Failure;

/// Why a switch has ended an attempt.
pub struct Setback {
    pub switch: usize,
    pub cause: Cause,
}

pub enum Cause {
    Unreachable(io::Error),
    Disconnected,
    Silent,
    Trouble(Trouble),
}

/// Where each switch is, and how to secure the way there.
pub struct Addresses(Vec<(SocketAddr, Option<Security>)>);

impl Addresses {
    pub fn of(topology: &Topology) -> Result<Self, Failure> {
        let security = topology.tls.as_ref().map(Security::new).transpose();
        let security =
            security.map_err(|error| Failure::BadInput(format!("cannot use `tls`: {error:#}")))?;
        let (mut owners, mut all) = (BTreeMap::new(), Vec::new());
        for switch in &topology.switches {
            let name = &switch.name;
            let channel = switch.address.ok_or_else(|| {
                Failure::BadInput(format!("the topology gives {name} no `address`"))
            })?;
            if let Some(other) = owners.insert(channel.address, name) {
                return Err(Failure::BadInput(format!(
                    "{other} and {name} have the same `address`"
                )));
            }
            all.push((channel.address, security.clone().filter(|_| channel.uses_tls)));
        }
        Ok(Self(all))
    }
}

/// Dropping it closes the connections.
pub struct Switches {
    pub sessions: Vec<Session>,
    handles: Vec<Option<Handle>>,
    by_address: BTreeMap<SocketAddr, usize>,
    by_token: BTreeMap<Token, usize>,
    calls: JoinSet<(usize, io::Result<()>)>,
    events: UnboundedReceiver<(Token, Event)>,
    news: VecDeque<(usize, News)>,
}

impl Switches {
    pub fn call(addresses: &Addresses, generation: u64) -> Self {
        let ((sender, events), mut calls) = (unbounded_channel(), JoinSet::new());
        for (switch, (address, security)) in addresses.0.iter().cloned().enumerate() {
            let sender = sender.clone();
            calls.spawn(async move {
                (switch, channels::call(address, security.as_ref(), &sender).await)
            });
        }
        Self {
            sessions: addresses.0.iter().map(|_| Session::open(generation)).collect(),
            handles: addresses.0.iter().map(|_| None).collect(),
            by_address: addresses.0.iter().map(|(address, _)| *address).zip(0..).collect(),
            by_token: BTreeMap::new(),
            calls,
            events,
            news: VecDeque::new(),
        }
    }

    /// The rules of every switch. Their unused groups are gone by then.
    pub async fn read(&mut self, patience: Duration) -> Result<Tables, Setback> {
        let mut tables: Vec<Option<(Table, u32)>> = vec![None; self.sessions.len()];
        let (mut awaited, deadline) = (Vec::from_iter(0..tables.len()), Instant::now() + patience);
        while let Some(&first) = awaited.first() {
            match timeout_at(deadline, self.next())
                .await
                .map_err(|_| Setback { switch: first, cause: Cause::Silent })??
            {
                (switch, News::Read(table)) => {
                    self.sessions[switch].keep_groups_of(&table);
                    tables[switch] = Some((table, self.sessions[switch].barrier()));
                    self.flush(switch);
                }
                (switch, News::Barrier(number))
                    if tables[switch].as_ref().is_some_and(|it| it.1 == number) =>
                {
                    awaited.retain(|&other| other != switch);
                }
                _ => {}
            }
        }
        Ok(Tables(tables.into_iter().flatten().map(|(table, _)| table).collect()))
    }

    /// Sends what a session has to say.
    pub fn flush(&mut self, switch: usize) {
        if let Some(handle) = &self.handles[switch] {
            handle.write(self.sessions[switch].take_output());
        }
    }

    /// Nothing is lost if this is cancelled.
    pub async fn next(&mut self) -> Result<(usize, News), Setback> {
        loop {
            if let Some(news) = self.news.pop_front() {
                return Ok(news);
            }
            tokio::select! {
                // What a switch said before it hung up tells why it did.
                biased;
                Some((token, event)) = self.events.recv() => self.hear(token, event)?,
                Some(Ok((switch, outcome))) = self.calls.join_next() => {
                    return Err(Setback { switch, cause: outcome.map_or_else(Cause::Unreachable, |()| Cause::Disconnected) });
                }
            }
        }
    }

    fn hear(&mut self, token: Token, event: Event) -> Result<(), Setback> {
        let switch = match event {
            Event::Opened(address, handle) => {
                let switch = self.by_address[&address];
                self.by_token.insert(token, switch);
                self.handles[switch] = Some(handle);
                switch
            }
            Event::Received(bytes) => {
                let switch = self.by_token[&token];
                let news = self.sessions[switch].receive(&bytes);
                let news =
                    news.map_err(|trouble| Setback { switch, cause: Cause::Trouble(trouble) })?;
                self.news.extend(news.into_iter().map(|news| (switch, news)));
                switch
            }
            Event::Closed => return Ok(()),
        };
        self.flush(switch);
        self.handles[switch].iter().for_each(Handle::read_once);
        Ok(())
    }
}
