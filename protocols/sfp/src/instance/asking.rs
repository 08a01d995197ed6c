//! Our subscriptions with one peer, on the connection that we open to it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use routerd_config::sfp::{MAX_SUBSCRIPTIONS, Region};
use routerd_ribmgr::Time;

use super::connection::{Connection, Counters};
use crate::wire::{Message, Reply};
use crate::{Answer, Question, Refusal};

/// How long a single question is kept for whoever asked it.
const QUERY_TIME: Duration = Duration::from_secs(5);
const ASK_AGAIN: Duration = Duration::from_secs(1);
/// In ranges, for the messages that come at once. A tiny difference costs as much as its whole answer.
const MAX_PATCHING: usize = 4 * Answer::MAX_SIZE;

#[derive(Default)]
pub struct Asking {
    pub connection: Option<Connection>,
    pub subscriptions: BTreeMap<Question, Subscription>,
    last_id: u32,
}

pub struct Subscription {
    id: u32,
    pub term: Term,
    /// When it is to be sent, if the peer does not have it.
    ask_at: Option<Time>,
    pub reply: Option<Reply>,
}

/// From the least lasting to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Term {
    /// Its answer steers no traffic.
    Until(Time),
    Standing,
    Configured,
}

impl Term {
    pub fn of_query(now: Time) -> Self {
        Self::Until(now + QUERY_TIME)
    }
}

impl Asking {
    /// The answers that traffic follows.
    pub fn answers(&self) -> Vec<&Answer> {
        let lasting = self.subscriptions.values().filter(|it| it.term >= Term::Standing);
        lasting
            .filter_map(|it| {
                if let Some(Reply::Packets(answer)) = &it.reply { Some(answer) } else { None }
            })
            .collect()
    }

    pub fn subscribe(&mut self, now: Time, question: &Question, term: Term) -> Result<(), String> {
        if let Some(known) = self.subscriptions.get_mut(question) {
            known.term = known.term.max(term);
        } else if self.subscriptions.len() >= MAX_SUBSCRIPTIONS && term != Term::Configured {
            return Err(format!("a peer takes at most {MAX_SUBSCRIPTIONS} subscriptions"));
        } else {
            self.last_id = self.last_id.wrapping_add(1);
            self.subscriptions.insert(
                question.clone(),
                Subscription { id: self.last_id, term, ask_at: Some(now), reply: None },
            );
        }
        Ok(())
    }

    pub fn cancel_if(
        &mut self,
        counters: &mut Counters,
        mut goes: impl FnMut(&Question, Term) -> bool,
    ) {
        for (_, gone) in self.subscriptions.extract_if(.., |question, it| goes(question, it.term)) {
            if let Some(connection) = self.connection.as_mut().filter(|_| gone.ask_at.is_none()) {
                connection.send(&Message::Cancel(gone.id), counters);
            }
        }
    }

    pub fn configure(&mut self, now: Time, wanted: &BTreeSet<Region>, counters: &mut Counters) {
        let is_wanted = |question: &Question| matches!(question, Question::Packets(region) if wanted.contains(region));
        self.cancel_if(counters, |question, term| term == Term::Configured && !is_wanted(question));
        wanted.iter().for_each(|region| {
            _ = self.subscribe(now, &Question::Packets(region.clone()), Term::Configured)
        });
    }

    /// What the peer said is no longer vouched for, and the next connection asks everything again.
    pub fn lose_connection(&mut self, now: Time) -> Option<Connection> {
        self.subscriptions.values_mut().for_each(|it| (it.reply, it.ask_at) = (None, Some(now)));
        self.connection.take()
    }

    pub fn hear(&mut self, now: Time, messages: Vec<Message>) -> Result<(), String> {
        let mut work = 0;
        for message in messages {
            let Message::Reply(id, reply) = message else {
                return Err("it asked on our connection".into());
            };
            // It may have been cancelled meanwhile.
            let Some((question, own)) = self.subscriptions.iter_mut().find(|(_, it)| it.id == id)
            else {
                continue;
            };
            own.ask_at = matches!(reply, Reply::Refused(Refusal::TooFast | Refusal::TooMany))
                .then(|| now + ASK_AGAIN);
            own.reply = Some(match (reply, question, own.reply.take()) {
                (Reply::Packets(difference), Question::Packets(region), old) => {
                    let old =
                        if let Some(Reply::Packets(old)) = old { old } else { Answer::default() };
                    work += old.size();
                    Reply::Packets(
                        old.patched(&difference, region).map_err(|_| "its answer is too large")?,
                    )
                }
                (Reply::Packets(_), Question::Flows(_), _)
                | (Reply::Bandwidth(_), Question::Packets(_), _) => {
                    return Err("it answered another kind of question".into());
                }
                (whole, ..) => whole,
            });
            if work > MAX_PATCHING {
                return Err("its answers change faster than we can follow".into());
            }
        }
        Ok(())
    }

    fn is_greeted(&self) -> bool {
        self.connection.as_ref().is_some_and(|it| it.since.is_some())
    }

    pub fn deadline(&self) -> Option<Time> {
        let each = self.subscriptions.values().flat_map(|it| {
            [
                it.ask_at.filter(|_| self.is_greeted()),
                if let Term::Until(end) = it.term { Some(end) } else { None },
            ]
        });
        each.flatten().min()
    }

    pub fn run_timers(&mut self, now: Time, counters: &mut Counters) {
        self.cancel_if(counters, |_, term| term <= Term::Until(now));
        let Some(connection) = self.connection.as_mut().filter(|it| it.since.is_some()) else {
            return;
        };
        for (question, own) in &mut self.subscriptions {
            if own.ask_at.take_if(|due| *due <= now).is_some() {
                connection.send(&Message::Subscribe(own.id, question.clone()), counters);
            }
        }
    }
}
