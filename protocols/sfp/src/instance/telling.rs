//! One peer's subscriptions with us, on the connection that it opens.
//!
//! A change only marks them stale. Each is worked out when the connection has room, so changes
//! coalesce, and the peer hears only if its own answer differs.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use routerd_config::sfp::MAX_SUBSCRIPTIONS;
use routerd_ribmgr::Time;

use super::connection::{Connection, Counters};
use crate::wire::{Message, Reply};
use crate::{Answer, Question, Refusal};

#[derive(Default)]
pub struct Telling {
    pub connection: Option<Connection>,
    /// Each question, and what the peer has been told of it.
    pub subscriptions: BTreeMap<u32, (Question, Option<Reply>)>,
    stale: VecDeque<u32>,
    /// When its questions so far will have been paid for, at its rate. This outlives a connection.
    busy_until: Time,
}

impl Telling {
    pub fn lose_connection(&mut self) -> Option<Connection> {
        self.subscriptions.clear();
        self.stale.clear();
        self.connection.take()
    }

    pub fn hear(
        &mut self,
        now: Time,
        message: Message,
        rate: u32,
        counters: &mut Counters,
    ) -> Result<(), String> {
        let (Message::Subscribe(id, _) | Message::Cancel(id)) = message else {
            return Err("it answered on its own connection".into());
        };
        self.subscriptions.remove(&id);
        self.stale.retain(|&other| other != id);
        let Message::Subscribe(_, question) = message else { return Ok(()) };
        // A peer that has been quiet may send all its subscriptions at once.
        let price = Duration::from_secs(1) / rate;
        let refusal = match () {
            () if self.busy_until - now >= price * MAX_SUBSCRIPTIONS as u32 => Refusal::TooFast,
            () if self.subscriptions.len() == MAX_SUBSCRIPTIONS => Refusal::TooMany,
            () => {
                self.busy_until = self.busy_until.max(now) + price;
                self.subscriptions.insert(id, (question, None));
                self.stale.push_back(id);
                return Ok(());
            }
        };
        self.send(id, Reply::Refused(refusal), counters);
        Ok(())
    }

    pub fn mark_stale(&mut self) {
        let fresh = Vec::from_iter(
            self.subscriptions.keys().copied().filter(|id| !self.stale.contains(id)),
        );
        self.stale.extend(fresh);
    }

    pub fn next_stale(&self) -> Option<&Question> {
        Some(&self.subscriptions.get(self.stale.front()?)?.0)
    }

    /// Takes the reply to [`Self::next_stale`] as it now is.
    pub fn tell(&mut self, mut reply: Reply, counters: &mut Counters) {
        let Some((id, (_, told))) =
            self.stale.pop_front().and_then(|id| Some((id, self.subscriptions.get_mut(&id)?)))
        else {
            return;
        };
        if told.as_ref() == Some(&reply) {
            return;
        }
        let mut message = reply.clone();
        if let Reply::Packets(new) = &reply {
            let old = if let Some(Reply::Packets(old)) = told { old } else { &Answer::default() };
            message =
                old.difference(new).map_or(Reply::Refused(Refusal::TooComplex), Reply::Packets);
        }
        if matches!(message, Reply::Refused(_)) {
            reply = message.clone();
        }
        *told = Some(reply);
        self.send(id, message, counters);
    }

    fn send(&mut self, id: u32, reply: Reply, counters: &mut Counters) {
        counters.refused_questions += u64::from(matches!(reply, Reply::Refused(_)));
        self.connection
            .iter_mut()
            .for_each(|it| it.send(&Message::Reply(id, reply.clone()), counters));
    }
}
