//! Bringing a new neighbour's database and ours together (RFC 2328 §10.6 to §10.9).

use std::net::Ipv4Addr;
use std::ops::Bound;

use routerd_ribmgr::Time;

use crate::MAX_LSAS;
use crate::database::{Database, Key};
use crate::link::Link;
use crate::neighbor::{Neighbor, State};
use crate::wire::lsa::{self, Header, RawHeader};
use crate::wire::packet::{
    self, Description, FLAG_INIT, FLAG_MASTER, FLAG_MORE, Kind, REQUEST_LEN,
};

const OPENING: u8 = FLAG_INIT | FLAG_MORE | FLAG_MASTER;

/// What to do with a Database Description.
enum Verdict {
    Ignore,
    Duplicate,
    Mismatch(&'static str),
    /// It settles who is master.
    Negotiated {
        we_are_master: bool,
    },
    Next,
}

impl Link {
    /// Claims to be master, until the neighbour agrees or outranks us.
    pub fn open_exchange(&mut self, now: Time, name: Ipv4Addr) {
        let Some(neighbor) = self.neighbors.get_mut(&name) else { return };
        neighbor.sequence = neighbor.sequence.wrapping_add(1);
        neighbor.adjacency.we_are_master = true;
        self.send_description(now, name, OPENING, &[]);
    }

    pub fn restart_exchange(&mut self, now: Time, name: Ipv4Addr, why: &str) {
        self.set_state(now, name, Some(State::ExStart), why);
    }

    /// Sends again what has had no answer.
    pub fn repeat_exchange(&mut self, now: Time, name: Ipv4Addr) {
        let Some(Neighbor { adjacency, .. }) = self.neighbors.get_mut(&name) else { return };
        let describes = adjacency.resend_at.is_some_and(|due| due <= now);
        if adjacency.request_again_at.take_if(|due| *due <= now).is_some() {
            adjacency.requested.clear();
            self.continue_loading(now, name);
        }
        if describes {
            self.resend_description(now, name);
        }
    }

    /// The error says why the adjacency cannot form.
    pub fn receive_description(
        &mut self,
        now: Time,
        name: Ipv4Addr,
        description: Description,
        headers: &[RawHeader],
        database: &Database,
    ) -> Result<(), String> {
        self.neighbors.entry(name).and_modify(|neighbor| neighbor.mtu = Some(description.mtu));
        if description.mtu > self.mtu && !self.settings.mtu_ignore {
            // One that has restarted may have been full until now, and never stopped hearing us.
            let was_adjacent =
                self.neighbors.get(&name).is_some_and(|it| it.state > State::ExStart);
            if was_adjacent && description.flags == OPENING {
                self.restart_exchange(now, name, "it has started its exchange again");
            }
            return Err(format!("its MTU is {}, and ours only {}", description.mtu, self.mtu));
        }
        self.note_two_way(now, name);
        let own_id = self.identity.sender.router;
        let Some(neighbor) = self.neighbors.get_mut(&name) else { return Ok(()) };
        let we_are_master = neighbor.adjacency.we_are_master;
        match judge(neighbor, own_id, description, headers.is_empty()) {
            // It is only now ready, and has missed our opening; it need not wait for the timer.
            Verdict::Ignore if neighbor.state == State::ExStart && description.flags == OPENING => {
                self.resend_description(now, name);
            }
            Verdict::Duplicate if !we_are_master => self.resend_description(now, name),
            Verdict::Ignore | Verdict::Duplicate => {}
            Verdict::Mismatch(why) => self.restart_exchange(now, name, why),
            Verdict::Negotiated { we_are_master } => {
                neighbor.adjacency.we_are_master = we_are_master;
                self.set_state(now, name, Some(State::Exchange), "master and slave are agreed");
                self.accept_description(now, name, description, headers, database);
            }
            Verdict::Next => self.accept_description(now, name, description, headers, database),
        }
        Ok(())
    }

    fn accept_description(
        &mut self,
        now: Time,
        name: Ipv4Addr,
        description: Description,
        headers: &[RawHeader],
        database: &Database,
    ) {
        let (area, is_stub) = (self.area(), self.identity.is_stub);
        let Some(neighbor) = self.neighbors.get_mut(&name) else { return };
        neighbor.adjacency.last_received = Some(description);
        for header in headers.iter().map(Header::decode) {
            // The RFC would start again at an unknown kind; passing over it keeps the adjacency.
            let Some(key) = Key::of(area, &header) else { continue };
            if is_stub && key.kind == lsa::Kind::External {
                return self.restart_exchange(now, name, "it described an external in a stub area");
            }
            let ours = database.get(&key).map(|entry| entry.header(now));
            if ours.is_none_or(|ours| header.recency(&ours).is_gt())
                && neighbor.adjacency.wanted.len() < MAX_LSAS
            {
                neighbor.adjacency.wanted.insert(key, header);
            }
        }
        let (we_are_master, it_has_more) =
            (neighbor.adjacency.we_are_master, description.flags & FLAG_MORE != 0);
        neighbor.sequence = description.sequence.wrapping_add(we_are_master.into());
        let is_done = if we_are_master && !it_has_more && !neighbor.adjacency.last_sent.1 {
            neighbor.adjacency.resend_at = None;
            true
        } else {
            let we_have_more = self.describe_more(now, name, database);
            !we_are_master && !it_has_more && !we_have_more
        };
        if is_done {
            self.set_state(now, name, Some(State::Loading), "the databases are described");
        }
        self.continue_loading(now, name);
    }

    /// Describes the next part of the database as it is now: whatever changes meanwhile is flooded
    /// to the neighbour anyway. Returns whether more is left.
    fn describe_more(&mut self, now: Time, name: Ipv4Addr, database: &Database) -> bool {
        let capacity = (self.room() - packet::DESCRIPTION_LEN) / lsa::HEADER_LEN;
        let scopes = [
            Some(Key::all(self.area(), lsa::Kind::Router..=lsa::Kind::AsbrSummary)),
            (!self.identity.is_stub)
                .then(|| Key::all(self.area(), lsa::Kind::External..=lsa::Kind::External)),
        ];
        let is_broadcast = self.is_broadcast();
        let Some(Neighbor { adjacency, .. }) = self.neighbors.get_mut(&name) else { return false };
        let described = adjacency.described;
        let mut rest =
            scopes.into_iter().flatten().filter(|keys| described < Some(*keys.end())).flat_map(
                |keys| {
                    let start = described
                        .filter(|key| keys.contains(key))
                        .map_or(Bound::Included(*keys.start()), Bound::Excluded);
                    database.range((start, Bound::Included(*keys.end())))
                },
            );
        let mut headers = Vec::new();
        for (key, entry) in rest.by_ref().take(capacity) {
            adjacency.described = Some(*key);
            match entry.is_live() {
                // This adjacency will outdate it, and the neighbour would then drop its successor
                // for coming within MinLSArrival.
                true if entry.is_unheard && !is_broadcast => {}
                true => headers.push(entry.header(now).encode()),
                // §10.3, NegotiationDone
                false => adjacency.unacknowledged.add(*key, now),
            }
        }
        let has_more = rest.next().is_some();
        let flags = if has_more { FLAG_MORE } else { 0 }
            | if adjacency.we_are_master { FLAG_MASTER } else { 0 };
        self.send_description(now, name, flags, &headers);
        has_more
    }

    fn send_description(&mut self, now: Time, name: Ipv4Addr, flags: u8, headers: &[RawHeader]) {
        let (mtu, options) = (self.mtu, self.options());
        let Some(neighbor) = self.neighbors.get_mut(&name) else { return };
        let description = Description { mtu, options, flags, sequence: neighbor.sequence };
        neighbor.adjacency.last_sent = (description.encode(headers), flags & FLAG_MORE != 0);
        self.resend_description(now, name);
    }

    fn resend_description(&mut self, now: Time, name: Ipv4Addr) {
        let Some(Neighbor { adjacency, .. }) = self.neighbors.get_mut(&name) else { return };
        adjacency.resend_at = adjacency.we_are_master.then(|| now + self.settings.retransmit);
        let mut body = adjacency.last_sent.0.clone();
        // The MTU may have been mended since.
        body.splice(..2, self.mtu.to_be_bytes());
        self.send(self.toward(&self.neighbors[&name]), Kind::Description, body);
    }

    /// Asks for the next LSAs once the last have come, and ends Loading when none is missing.
    pub fn continue_loading(&mut self, now: Time, name: Ipv4Addr) {
        let capacity = self.room() / REQUEST_LEN;
        let neighbor = self.neighbors.get_mut(&name).filter(|neighbor| neighbor.is_exchanging());
        let Some(Neighbor { adjacency, state, .. }) = neighbor else { return };
        if adjacency.wanted.is_empty() {
            adjacency.request_again_at = None;
            if *state == State::Loading {
                self.set_state(now, name, Some(State::Full), "the databases are the same");
            }
        } else if adjacency.requested.is_empty() {
            adjacency.requested.extend(adjacency.wanted.keys().take(capacity));
            adjacency.request_again_at = Some(now + self.settings.retransmit);
            let mut body = Vec::new();
            for key in &adjacency.requested {
                packet::encode_request(key.kind as u32, key.id(), key.router(), &mut body);
            }
            self.send(self.toward(&self.neighbors[&name]), Kind::Request, body);
        }
    }

    pub fn receive_request(
        &mut self,
        now: Time,
        name: Ipv4Addr,
        entries: &[[u8; REQUEST_LEN]],
        database: &Database,
    ) {
        let Some(neighbor) = self.neighbors.get(&name).filter(|n| n.state >= State::Exchange)
        else {
            return;
        };
        let found = entries.iter().map(packet::decode_request).map(|(kind, id, router)| {
            let key = Key::new(self.area(), lsa::Kind::of(kind)?, id, router);
            database.get(&key).filter(|_| self.carries(key.scope))
        });
        match found.collect::<Option<Vec<_>>>() {
            Some(lsas) => self.send_updates(now, self.toward(neighbor), lsas),
            None => self.restart_exchange(now, name, "it asked for an LSA that we never described"),
        }
    }
}

/// §10.6
fn judge(neighbor: &Neighbor, own_id: Ipv4Addr, received: Description, is_empty: bool) -> Verdict {
    let Description { flags, sequence, options, .. } = received;
    let adjacency = &neighbor.adjacency;
    let is_duplicate = adjacency
        .last_received
        .is_some_and(|last| Description { mtu: received.mtu, ..last } == received);
    match neighbor.state {
        State::Init | State::TwoWay => Verdict::Ignore,
        State::ExStart if flags == OPENING && is_empty && neighbor.router > own_id => {
            Verdict::Negotiated { we_are_master: false }
        }
        State::ExStart
            if flags & (FLAG_INIT | FLAG_MASTER) == 0
                && sequence == neighbor.sequence
                && neighbor.router < own_id =>
        {
            Verdict::Negotiated { we_are_master: true }
        }
        State::ExStart => Verdict::Ignore,
        _ if is_duplicate => Verdict::Duplicate,
        State::Loading | State::Full => Verdict::Mismatch("it has started its exchange again"),
        _ if flags & FLAG_INIT != 0 || (flags & FLAG_MASTER != 0) == adjacency.we_are_master => {
            Verdict::Mismatch("it has started its exchange again")
        }
        _ if adjacency.last_received.is_some_and(|last| last.options != options) => {
            Verdict::Mismatch("its options have changed")
        }
        _ if sequence == neighbor.sequence.wrapping_add((!adjacency.we_are_master).into()) => {
            Verdict::Next
        }
        _ => Verdict::Mismatch("its description is out of sequence"),
    }
}
